package soak

import (
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"

	"kube-cloudkms/hack/e2e/harness"
)

// episode is one thing that happens to Cloud KMS.
type episode struct {
	name string
	// play starts with a call of director.begin. Faults are cleared after it.
	play func(*director)
}

var (
	// Rejected credentials only count as a refusal after five minutes.
	outages = []string{
		"unavailable", "internal", "rate-limited", "unauthenticated", "invalid-checksum", "reset", "lost-reply",
		"hang", "proxy-forbidden", "proxy-bad-gateway", "truncated", "wrong-checksum", "unverified", "wrong-name",
	}
	refusals = map[string]codes.Code{
		"permission-denied":  codes.PermissionDenied,
		"api-disabled":       codes.PermissionDenied,
		"insufficient-scope": codes.PermissionDenied,
		"not-found":          codes.NotFound,
	}
	unanswered = []codes.Code{codes.Unavailable, codes.Unauthenticated, codes.DeadlineExceeded}
)

func allEpisodes() []episode {
	all := []episode{
		{"rotation of the replica", func(d *director) {
			d.begin(nothingFails)
			d.replicaVersion = d.cloud.Rotate(replica)
			d.awaitVersions()
			d.linger()
		}},
		{"rollback", func(d *director) {
			d.begin(nothingFails)
			d.version = d.formerVersion()
			d.cloud.Do("set-primary", harness.Fields{"name": d.version})
			d.awaitVersions()
			d.linger()
		}},
		{"slow answers", func(d *director) {
			d.begin(nothingFails, harness.Fields{"fault": "slow", "after": "300ms"})
			d.linger()
		}},
		{"outage past the grace", func(d *director) {
			d.begin(func(_ request, code codes.Code) bool { return code == codes.Unavailable }, harness.Fields{"fault": "unavailable"})
			d.awaitRefusal()
			d.linger()
		}},
		{"regional outage past the grace", func(d *director) {
			d.begin(throughReplica, harness.Fields{"fault": "unavailable", "resource": harness.Key})
			d.pause(grace + 2*time.Second)
		}},
		{"older version disabled", func(d *director) {
			version := d.formerVersion()
			d.begin(func(r request, code codes.Code) bool {
				return r.seed != nil && wraps(version+"\x00", r) && code == codes.FailedPrecondition
			})
			d.cloud.Do("disable-version", harness.Fields{"name": version})
			d.awaitUnreadable(version)
			d.linger()
			d.cloud.Do("enable-version", harness.Fields{"name": version})
		}},
		{"replica refused", func(d *director) {
			d.begin(onlyUnder(replica, codes.PermissionDenied), harness.Fields{"fault": "permission-denied", "resource": replica})
			d.linger()
		}},
		{"replica unreachable", func(d *director) {
			d.begin(onlyUnder(replica, unanswered...), harness.Fields{"fault": "hang", "resource": replica})
			d.linger()
		}},
	}
	for _, fault := range outages {
		all = append(all, episode{"outage: " + fault, func(d *director) {
			d.begin(func(r request, code codes.Code) bool {
				return r.seed != nil && !r.cached && slices.Contains(unanswered, code)
			}, harness.Fields{"fault": fault})
			d.linger()
		}}, episode{"regional outage: " + fault, func(d *director) {
			d.begin(throughReplica, harness.Fields{"fault": fault, "resource": harness.Key})
			d.linger()
		}})
	}
	for fault, refusal := range refusals {
		all = append(all, episode{"refusal: " + fault, func(d *director) {
			d.begin(func(_ request, code codes.Code) bool { return code == refusal },
				harness.Fields{"fault": fault, "resource": harness.Key})
			d.awaitRefusal()
			d.linger()
		}})
	}
	slices.SortFunc(all, func(a, b episode) int { return strings.Compare(a.name, b.name) })
	return all
}

// throughReplica is the rule while only the main key has an outage.
func throughReplica(r request, code codes.Code) bool {
	return !r.cached && onlyUnder(harness.Key, unanswered...)(r, code)
}

// onlyUnder excuses Decrypts under a KEK that one key alone wraps. A node makes such a KEK when it
// has none that serves and the other key does not answer.
func onlyUnder(key string, allowed ...codes.Code) excuse {
	return func(r request, code codes.Code) bool {
		return r.seed != nil && wraps(key, r) && wraps(harness.Key, r) != wraps(replica, r) && slices.Contains(allowed, code)
	}
}

// wraps relies on the annotation having each version's name in clear, with a zero byte after it.
func wraps(name string, r request) bool { return strings.Contains(r.seed.KEK(), name) }
