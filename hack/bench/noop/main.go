// Noop is a KMS v2 plugin that encrypts nothing: the least that a plugin on grpc-go can cost. Its
// messages have the sizes that it is told, and it must link nothing but gRPC and the KMS API.
package main

import (
	"context"
	"flag"
	"log"
	"net"
	"os"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	kmsapi "k8s.io/kms/apis/v2"
)

type plugin struct {
	kmsapi.UnimplementedKeyManagementServiceServer
	keyID       string
	padding     []byte
	annotations map[string][]byte
}

func main() {
	socket := flag.String("socket", "", "the path to listen on")
	keyID := flag.Int("key-id", 1, "bytes of key_id")
	padding := flag.Int("padding", 0, "bytes that a ciphertext adds to its plaintext")
	name := flag.String("annotation-key", "noop.invalid", "the annotation's key")
	annotation := flag.Int("annotation", 0, "bytes of the annotation's value")
	flag.Parse()

	_ = os.Remove(*socket)
	listener, err := net.Listen("unix", *socket)
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer()
	kmsapi.RegisterKeyManagementServiceServer(server, &plugin{
		keyID:       strings.Repeat("k", *keyID),
		padding:     make([]byte, *padding),
		annotations: map[string][]byte{*name: make([]byte, *annotation)},
	})
	log.Fatal(server.Serve(listener))
}

func (p *plugin) Status(context.Context, *kmsapi.StatusRequest) (*kmsapi.StatusResponse, error) {
	return &kmsapi.StatusResponse{Version: "v2", Healthz: "ok", KeyId: p.keyID}, nil
}

func (p *plugin) Encrypt(_ context.Context, request *kmsapi.EncryptRequest) (*kmsapi.EncryptResponse, error) {
	ciphertext := append(request.Plaintext, p.padding...)
	return &kmsapi.EncryptResponse{Ciphertext: ciphertext, KeyId: p.keyID, Annotations: p.annotations}, nil
}

func (p *plugin) Decrypt(_ context.Context, request *kmsapi.DecryptRequest) (*kmsapi.DecryptResponse, error) {
	length := len(request.Ciphertext) - len(p.padding)
	if length < 0 {
		return nil, status.Error(codes.InvalidArgument, "the ciphertext is too short")
	}
	return &kmsapi.DecryptResponse{Plaintext: request.Ciphertext[:length]}, nil
}
