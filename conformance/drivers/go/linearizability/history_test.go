package linearizability

import (
	"flag"
	"io"
	"log"
	"math"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/gocql/gocql"
)

var (
	rounds  = flag.Int("rounds", 5, "how many times the server is flushed, compacted and killed")
	clients = flag.Int("clients", 12, "how many clients run at once")
)

// operationsPerStep is how many operations are answered between two disturbances.
const operationsPerStep = 300

// The servers are at $CQL_HOST, a list with commas, and $CQL_PORT. `$CQL_SERVER flush`, `compact` and `crash` disturb them.
func TestHistory(t *testing.T) {
	cluster := quiet(gocql.NewCluster(strings.Split(os.Getenv("CQL_HOST"), ",")...))
	cluster.Port, _ = strconv.Atoi(os.Getenv("CQL_PORT"))

	r := record(func() *gocql.ClusterConfig { return cluster }, *clients, 0)
	defer r.stop()
	for range *rounds {
		for _, disturbance := range []string{"flush", "flush", "compact", "crash"} {
			r.await(t)
			if out, err := exec.Command(os.Getenv("CQL_SERVER"), disturbance).CombinedOutput(); err != nil {
				t.Fatalf("%s: %v: %s", disturbance, err, out)
			}
		}
		r.await(t)
		r.generation.Add(1)
	}
	r.stop()

	r.summarize(t)
	expect(t, porcupine.Ok, r.history)

	// The same history is refused once an early write is taken out of it, as if it had been lost.
	for _, lost := range []kind{create, add} {
		at := slices.IndexFunc(r.history, func(operation porcupine.Operation) bool {
			return operation.Input.(input).kind == lost && (lost == add || operation.Output.(output).applied)
		})
		expect(t, porcupine.Illegal, slices.Delete(slices.Clone(r.history), at, at+1))
	}
}

func quiet(cluster *gocql.ClusterConfig) *gocql.ClusterConfig {
	cluster.Keyspace, cluster.ProtoVersion, cluster.NumConns = "history", 4, 1
	cluster.Logger = log.New(io.Discard, "", 0)
	return cluster
}

// summarize logs what the clients did. It fails if a statement was refused as wrong, or no condition ever held.
func (r *recorder) summarize(t *testing.T) {
	var applied, unknown int
	for _, operation := range r.history {
		if out := operation.Output.(output); out.unknown {
			unknown++
		} else if out.applied {
			applied++
		}
	}
	t.Logf("%d operations: %d conditions held, and %d writes got no answer", len(r.history), applied, unknown)
	if len(r.refusals) > 0 || applied == 0 {
		t.Fatalf("the clients did not do their work: %v", r.refusals)
	}
}

// await returns once another operationsPerStep operations have been answered.
func (r *recorder) await(t *testing.T) {
	goal, deadline := r.answered.Load()+operationsPerStep, time.Now().Add(timeout)
	for r.answered.Load() < goal {
		if time.Now().After(deadline) {
			t.Fatal("the clients get no answers")
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func expect(t *testing.T, expected porcupine.CheckResult, history []porcupine.Operation) {
	t.Helper()
	if result := porcupine.CheckOperationsTimeout(model, history, timeout); result != expected {
		t.Errorf("the history is %s, not %s", result, expected)
	}
}

func TestModel(t *testing.T) {
	at := func(call, end int64, in input, out output) porcupine.Operation {
		return porcupine.Operation{Input: in, Output: out, Call: call, Return: end}
	}
	created, saw := input{kind: create, value: 1}, func(value int64) output { return output{seen: value} }
	applied, unanswered := output{applied: true}, at(0, math.MaxInt64, created, output{unknown: true})
	for name, history := range map[string][]porcupine.Operation{
		"two winners":             {at(0, 9, created, applied), at(1, 8, input{kind: create, value: 2}, applied)},
		"a stale read":            {at(0, 1, created, applied), at(2, 3, input{}, saw(absent))},
		"a refusal with no cause": {at(0, 1, created, saw(absent))},
		"a write taken back":      {unanswered, at(1, 2, input{}, saw(1)), at(3, 4, input{}, saw(absent))},
		"an addition made twice":  {at(0, 1, input{kind: add, value: 5}, output{}), at(2, 3, input{}, saw(10))},
	} {
		t.Run(name, func(t *testing.T) { expect(t, porcupine.Illegal, history) })
	}
	expect(t, porcupine.Ok, []porcupine.Operation{unanswered, at(1, 2, input{}, saw(absent)), at(3, 4, input{}, saw(1))})
}
