// Package linearizability checks that conditional writes and counters are linearizable, using Porcupine.
//
// This file is the specification: what each operation may answer, given the ones before it. It knows nothing of the
// server, and record.go knows nothing of how many nodes there are. nodes.go runs a cluster, faults.go injects faults
// into it, and plain_writer.go checks unconditional writes meanwhile.
package linearizability

import "github.com/anishathalye/porcupine"

type kind int

const (
	read   kind = iota // SELECT at SERIAL or QUORUM
	create             // INSERT ... IF NOT EXISTS
	swap               // UPDATE ... IF v = expected
	remove             // DELETE ... IF v = expected
	add                // UPDATE of a counter
)

// absent is the value of a row that does not exist. No write uses it.
const absent = 0

// An object is one row of the table of registers, or of counters.
type object struct {
	isCounter bool
	key       int
}

type input struct {
	object          object
	kind            kind
	expected, value int64
}

type output struct {
	// unknown says that no answer came. The operation may take effect at any later time, or never.
	unknown bool
	applied bool
	// seen is the value that was read, or that made a condition fail.
	seen int64
}

var model = porcupine.Model{
	Partition: func(history []porcupine.Operation) (partitions [][]porcupine.Operation) {
		byObject := map[object][]porcupine.Operation{}
		for _, operation := range history {
			object := operation.Input.(input).object
			byObject[object] = append(byObject[object], operation)
		}
		for _, operations := range byObject {
			partitions = append(partitions, operations)
		}
		return partitions
	},
	Init: func() any { return int64(absent) },
	Step: func(state, in, out any) (bool, any) { return step(state.(int64), in.(input), out.(output)) },
}

// step says whether an operation can give this output in this state, and the state that follows.
func step(state int64, in input, out output) (bool, int64) {
	switch {
	case in.kind == read:
		return out.seen == state, state
	case in.kind == add:
		return true, state + in.value
	case state == in.expected:
		return out.unknown || out.applied, in.value
	default:
		return out.unknown || !out.applied && out.seen == state, state
	}
}
