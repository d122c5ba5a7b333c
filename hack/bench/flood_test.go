package bench

import (
	"crypto/rand"
	"errors"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"kube-cloudkms/hack/e2e/harness"
)

// A neighbour is what the callers of a second connection send while one caller is timed.
type neighbour struct {
	name  string
	pause time.Duration
	call  func() error

	times        samples
	made, remote float64
	took         time.Duration
}

func TestFlood(t *testing.T) {
	cloud := harness.StartCloud(t)
	setDelay(cloud, remoteDelay)
	us := ours(t, cloud, "kube-cloudkms", "--probe-interval", "1h")
	other := (&contender{Plugin: us.Plugin, name: "the second connection", t: t}).connect()
	seed := us.newSeeds(1)[0]
	good := func() error { return seed.Verify(t.Context(), other.client) }
	madeUp := func() error {
		request, annotation := seed.DecryptRequest, []byte(seed.KEK())
		rand.Read(annotation[len(annotation)-40:])
		request.Annotations = map[string][]byte{harness.AnnotationKey: annotation}
		_, err := other.client.Decrypt(t.Context(), harness.UID, &request)
		if code := status.Code(err); code == codes.InvalidArgument || code == codes.ResourceExhausted {
			return nil
		}
		return errors.Join(errors.New("a made-up annotation was not refused as such"), err)
	}
	const paced = 8 * time.Millisecond
	all := []*neighbour{
		{name: "good Decrypts, paced", pause: paced, call: good},
		{name: "made-up annotations, paced", pause: paced, call: madeUp},
		{name: "good Decrypts, flat out", call: good},
		{name: "made-up annotations, flat out", call: madeUp},
	}
	for range *rounds {
		for _, n := range all {
			_, unwraps := remoteCalls(cloud, func() { n.takeTurn(us, other, seed) })
			n.remote += unwraps
		}
	}

	heading("A flood of made-up annotations, with Cloud KMS %d ms away", remoteDelay.Milliseconds())
	paragraph("One caller's cached Decrypts, while %d callers on another connection send something else. "+
		"Peak memory was %s MiB.", callers, figure(harness.UsageOf(t, us.pid).PeakMiB))
	results := table{{"beside", "of those, a second", "remote calls a second", "median, µs", "99th percentile, µs"}}
	for _, n := range all {
		results.add(n.name, figure(n.made/n.took.Seconds()), figure(n.remote/n.took.Seconds()),
			figure(n.times.median()), figure(n.times.quantile(0.99)))
	}
	results.print()
}

// A turn is a whole number of seconds, because the limit on failed unwraps is counted by the second.
func (n *neighbour) takeTurn(us, other *contender, seed *harness.Seed) {
	const length = 2 * time.Second
	began, made := time.Now(), make(chan int, 1)
	go func() {
		defer close(made)
		made <- other.crowd(func(int) bool { return time.Since(began) < length }, func(int) error {
			time.Sleep(n.pause)
			return n.call()
		})
	}()
	for time.Since(began) < length-*turn {
		us.alone(&n.times, func(int) error { return seed.Verify(us.t.Context(), us.client) })
	}
	n.made += float64(<-made)
	n.took += time.Since(began)
}
