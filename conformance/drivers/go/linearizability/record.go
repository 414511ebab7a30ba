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

// A recorder runs clients, and keeps what they asked and were told.
type recorder struct {
	cluster *gocql.ClusterConfig
	start   time.Time
	// generation chooses the keys in use. Moving on keeps each object's history short enough to check.
	generation atomic.Int64
	answered   atomic.Int64
	lastValue  atomic.Int64
	stopping   atomic.Bool
	clients    sync.WaitGroup

	lock    sync.Mutex
	history []porcupine.Operation
	// refusals are errors that say that a statement is wrong, which none is.
	refusals []error
}

// keysInUse is how many registers, and how many counters, the clients fight over at a time.
const keysInUse = 3

func record(cluster *gocql.ClusterConfig, clients int) *recorder {
	r := &recorder{cluster: cluster, start: time.Now()}
	for id := range clients {
		r.clients.Add(1)
		go func() {
			defer r.clients.Done()
			for !r.stopping.Load() {
				r.runSession(id)
			}
		}()
	}
	return r
}

func (r *recorder) stop() {
	r.stopping.Store(true)
	r.clients.Wait()
}

// runSession sends one operation at a time on a new session, until one fails.
func (r *recorder) runSession(id int) {
	session, err := r.cluster.CreateSession()
	if err != nil {
		time.Sleep(20 * time.Millisecond)
		return
	}
	defer session.Close()
	known := map[object]int64{}
	for !r.stopping.Load() {
		in := r.choose(known)
		operation := porcupine.Operation{ClientId: id, Input: in, Call: int64(time.Since(r.start))}
		out, err := perform(session, in)
		operation.Output, operation.Return = out, int64(time.Since(r.start))
		r.keep(operation, err)
		if err != nil {
			return
		}
		if known[in.object] = out.seen; out.applied {
			known[in.object] = in.value
		}
	}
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
	case operation.Input.(input).kind == read:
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
		query := session.Query("SELECT v FROM registers WHERE k = ?", key).Consistency(gocql.Consistency(gocql.Serial))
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
