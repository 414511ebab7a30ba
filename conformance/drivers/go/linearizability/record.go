package linearizability

import (
	"errors"
	"math"
	"math/rand"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/gocql/gocql"
)

// A recorder runs clients, and keeps the history of their operations.
type recorder struct {
	// cluster says where a client's next session goes.
	cluster func() *gocql.ClusterConfig
	start   time.Time
	// pause is the time between two operations of a client.
	pause time.Duration
	// generation chooses the keys in use. Moving on keeps each object's history short enough to check.
	generation atomic.Int64
	answered   atomic.Int64
	lastValue  atomic.Int64
	stopping   atomic.Bool
	clients    sync.WaitGroup

	lock    sync.Mutex
	history []porcupine.Operation
	// refusals are errors that call a statement invalid. There should be none.
	refusals []error
}

// keysInUse is how many registers, and how many counters, the clients contend for at a time.
const keysInUse = 3

func record(cluster func() *gocql.ClusterConfig, clients int, pause time.Duration) *recorder {
	r := &recorder{cluster: cluster, start: time.Now(), pause: pause}
	for id := range clients {
		known := map[object]int64{}
		r.run(func(session *gocql.Session) error { return r.step(session, id, known) })
	}
	return r
}

// run starts a client that takes one step after another. After a failure, and now and then, it gets a new session.
func (r *recorder) run(step func(*gocql.Session) error) {
	r.clients.Add(1)
	go func() {
		defer r.clients.Done()
		for ; !r.stopping.Load(); time.Sleep(20 * time.Millisecond) {
			if session, err := r.cluster().CreateSession(); err == nil {
				for steps := 0; steps < 200 && !r.stopping.Load() && step(session) == nil; steps++ {
					time.Sleep(r.pause)
				}
				session.Close()
			}
		}
	}()
}

func (r *recorder) stop() {
	r.stopping.Store(true)
	r.clients.Wait()
}

// step sends one operation. `known` is what its client last saw of each object.
func (r *recorder) step(session *gocql.Session, id int, known map[object]int64) error {
	in := r.choose(known)
	operation := porcupine.Operation{ClientId: id, Input: in, Call: int64(time.Since(r.start))}
	out, err := perform(session, in)
	operation.Output, operation.Return = out, int64(time.Since(r.start))
	r.keep(operation, err)
	if known[in.object] = out.seen; out.applied {
		known[in.object] = in.value
	}
	return err
}

// didNothing says whether an error promises that its request had no effect. The history leaves such a request out, so
// an effect fails the check.
func didNothing(err error) bool {
	var refusal gocql.RequestError
	return errors.As(err, &refusal) && refusal.Code() == gocql.ErrCodeUnavailable
}

// choose gives every write a value of its own, and has it expect what its client last saw.
func (r *recorder) choose(known map[object]int64) input {
	key := int(r.generation.Load())*keysInUse + rand.Intn(keysInUse)
	in := input{object: object{isCounter: rand.Intn(3) == 0, key: key}}
	switch roll := rand.Intn(10); {
	case roll < 4:
		in.kind = read
	case in.object.isCounter:
		in.kind, in.value = add, r.lastValue.Add(1)
	case known[in.object] == absent:
		in.kind, in.value = create, r.lastValue.Add(1)
	case roll == 9:
		in.kind, in.expected = remove, known[in.object]
	default:
		in.kind, in.expected, in.value = swap, known[in.object], r.lastValue.Add(1)
	}
	return in
}

func (r *recorder) keep(operation porcupine.Operation, err error) {
	r.lock.Lock()
	defer r.lock.Unlock()
	var refusal gocql.RequestError
	if errors.As(err, &refusal) && refusal.Code() >= gocql.ErrCodeSyntax {
		r.refusals = append(r.refusals, err)
	}
	switch {
	case err == nil:
		r.answered.Add(1)
	case operation.Input.(input).kind == read || didNothing(err):
		return
	default:
		operation.Output, operation.Return = output{unknown: true}, math.MaxInt64
	}
	r.history = append(r.history, operation)
}

// perform sends an operation once: the driver has no policy to retry by.
func perform(session *gocql.Session, in input) (out output, err error) {
	key := in.object.key
	var conditional *gocql.Query
	switch in.kind {
	case read:
		// The driver has no constant for reading at SERIAL.
		level := []gocql.Consistency{gocql.Consistency(gocql.Serial), gocql.Quorum}[rand.Intn(2)]
		query := session.Query("SELECT v FROM registers WHERE k = ?", key).Consistency(level)
		if in.object.isCounter {
			query = session.Query("SELECT v FROM counters WHERE k = ?", key)
		}
		if err = query.Scan(&out.seen); errors.Is(err, gocql.ErrNotFound) {
			err = nil
		}
		return out, err
	case add:
		return out, session.Query("UPDATE counters SET v = v + ? WHERE k = ?", in.value, key).Exec()
	case create:
		conditional = session.Query("INSERT INTO registers (k, v) VALUES (?, ?) IF NOT EXISTS", key, in.value)
	case swap:
		conditional = session.Query("UPDATE registers SET v = ? WHERE k = ? IF v = ?", in.value, key, in.expected)
	case remove:
		conditional = session.Query("DELETE FROM registers WHERE k = ? IF v = ?", key, in.expected)
	}
	row := map[string]any{}
	out.applied, err = conditional.MapScanCAS(row)
	out.seen, _ = row["v"].(int64)
	return out, err
}
