package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"
)

var report io.Writer

// samples are repeated measurements of one thing.
type samples []float64

// quantile is NaN for what was not measured.
func (s samples) quantile(q float64) float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	return slices.Sorted(slices.Values(s))[int(math.Ceil(q*float64(len(s))))-1]
}

func (s samples) median() float64 { return s.quantile(0.5) }
func (s samples) most() float64   { return s.quantile(1) }

// spread is the median, with the least and the most.
func (s samples) spread() string {
	return fmt.Sprintf("%s (%s to %s)", figure(s.median()), figure(slices.Min(s)), figure(s.most()))
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// figure keeps three digits, or all those before the point.
func figure(value float64) string {
	switch {
	case math.IsNaN(value):
		return "n/a"
	case value >= 100:
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

func heading(format string, args ...any)   { paragraph("### "+format, args...) }
func paragraph(format string, args ...any) { fmt.Fprintf(report, format+"\n\n", args...) }

// table is a Markdown table, whose first row is its head.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

func (t table) print() {
	for i, row := range t {
		fmt.Fprintf(report, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(report, "|%s\n", strings.Repeat("---|", len(row)))
		}
	}
	fmt.Fprintln(report)
}

// targets is a table of verdicts.
type targets struct{ table }

func newTargets() *targets { return &targets{table{{"measure", "target", "measured", "holds"}}} }

func (t *targets) atMost(what string, value, limit float64) {
	t.judge(what, "at most", value, limit, value <= limit)
}

func (t *targets) atLeast(what string, value, limit float64) {
	t.judge(what, "at least", value, limit, value >= limit)
}

func (t *targets) under(what string, value, limit float64) {
	t.judge(what, "under", value, limit, value < limit)
}

func (t *targets) judge(what, relation string, value, limit float64, holds bool) {
	verdict := "**no**"
	if math.IsNaN(value) {
		verdict = "not measured"
	} else if holds {
		verdict = "yes"
	}
	// One more digit than elsewhere, so that a near miss does not read as the limit itself.
	t.add(what, relation+" "+figure(limit), strings.Replace(fmt.Sprintf("%.4g", value), "NaN", "n/a", 1), verdict)
}
