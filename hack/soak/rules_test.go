package soak

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"kube-cloudkms/hack/e2e/harness"
)

// request is what the rules need to know of a call.
type request struct {
	method string
	// seed and cached are set for a Decrypt.
	seed   *harness.Seed
	cached bool
}

func (r request) String() string {
	if r.seed == nil {
		return r.method
	}
	return fmt.Sprintf("Decrypt under key_id %q (cached: %v)", r.seed.KeyID, r.cached)
}

// excuse says whether the design lets a request fail with a code.
type excuse func(request, codes.Code) bool

func nothingFails(request, codes.Code) bool { return false }

// timeline is the episodes so far. A call answers to all those that it overlaps.
type timeline struct {
	mutex   sync.RWMutex
	titles  []string
	allowed []excuse
}

func (l *timeline) begin(name string, allowed excuse) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.titles, l.allowed = append(l.titles, name), append(l.allowed, allowed)
}

func (l *timeline) now() int {
	l.mutex.RLock()
	defer l.mutex.RUnlock()
	return len(l.titles) - 1
}

func (l *timeline) names(since int) []string {
	l.mutex.RLock()
	defer l.mutex.RUnlock()
	return slices.Clone(l.titles[since:])
}

// excuses never holds for a wrong answer, which is not a gRPC error.
func (l *timeline) excuses(since int, asked request, err error) bool {
	l.mutex.RLock()
	defer l.mutex.RUnlock()
	failure, isGRPC := status.FromError(err)
	return isGRPC && slices.ContainsFunc(l.allowed[since:], func(allows excuse) bool { return allows(asked, failure.Code()) })
}

// isHangUp says whether closing the connection can have caused err.
func isHangUp(err error) bool {
	return status.Code(err) == codes.Canceled || status.Code(err) == codes.Unavailable
}

// keyIDs checks that a node never returns to a key_id, and that each has one KEK. Replies overtake
// each other, so one key_id only counts as following another if its call began after the other's ended.
type keyIDs struct {
	mutex sync.Mutex
	all   map[string]*keyIDLife
	live  []*keyIDLife
}

type keyIDLife struct {
	seen, replaced time.Time
	kek            string
}

// observe takes the reply to a call. A Status has no kek.
func (k *keyIDs) observe(keyID, kek string, began time.Time) error {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	now, life := time.Now(), k.all[keyID]
	if life == nil {
		if k.all == nil {
			k.all = map[string]*keyIDLife{}
		}
		life = &keyIDLife{seen: now}
		k.all[keyID], k.live = life, append(k.live, life)
	}
	if !life.replaced.IsZero() && began.After(life.replaced) {
		return fmt.Errorf("key_id %q is in use again, %v after it was replaced", keyID, now.Sub(life.replaced))
	}
	if life.kek == "" {
		life.kek = kek
	} else if kek != "" && kek != life.kek {
		return fmt.Errorf("key_id %q is in use for a second KEK", keyID)
	}
	k.live = slices.DeleteFunc(k.live, func(other *keyIDLife) bool {
		if other != life && began.After(other.seen) {
			other.replaced = now
		}
		return !other.replaced.IsZero()
	})
	return nil
}

func (k *keyIDs) count() int {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	return len(k.all)
}

func TestTheRulesCatchAReusedKeyIDButNotALateReply(t *testing.T) {
	var ids keyIDs
	later := func() time.Time { time.Sleep(time.Millisecond); return time.Now() }
	early := later()
	harness.Must(t, ids.observe("A", "first", later()))
	harness.Must(t, ids.observe("B", "second", later()))
	harness.Must(t, ids.observe("A", "first", early))
	if ids.observe("A", "", later()) == nil || ids.observe("B", "third", later()) == nil {
		t.Fatal("a reused key_id went unnoticed")
	}
}

func TestTheRulesExcuseNoWrongPlaintextAndNothingAfterAnEpisode(t *testing.T) {
	var line timeline
	line.begin("outage", func(request, codes.Code) bool { return true })
	during := line.now()
	line.begin("calm", nothingFails)
	failure := status.Error(codes.Unavailable, "down")
	if !line.excuses(during, request{}, failure) {
		t.Fatal("a failure during the outage was not excused")
	}
	if line.excuses(during, request{}, harness.ErrWrongPlaintext) || line.excuses(line.now(), request{}, failure) {
		t.Fatal("too much was excused")
	}
}
