# Builds and checks the files of a release, and keeps them with the run. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  release:
    runs-on: ubuntu-24.04
    timeout-minutes: 300
    # The scripts need Debian, and the right to mount and to make namespaces.
    container:
      image: rust:1.95-bookworm
      options: --privileged --init
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # One test builds the last release.
          fetch-depth: 0
      - uses: actions/setup-go@v6
        with:
          go-version-file: hack/go.mod
          cache-dependency-path: hack/go.sum
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Install the tools
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          .ci/prepare
          dpkg --add-architecture arm64 && apt-get update
          apt-get install -y --no-install-recommends gcc-aarch64-linux-gnu musl-dev:arm64 qemu-user
          rustup target add aarch64-unknown-linux-musl
      - run: hack/release.sh
      - run: hack/release/check.sh
      - run: hack/long.sh --release dist
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: dist
          if-no-files-found: error
