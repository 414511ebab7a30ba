package linearizability

import (
	"errors"
	"fmt"
	"math/rand"
	"strings"

	"github.com/gocql/gocql"
)

// A plainWriter is a client that makes unconditional writes at any level, and tracks the outcome of each. It inserts
// numbered rows, singly and as pairs in logged batches, and deletes some again. Each row is a partition.
type plainWriter struct {
	id   int
	rows []row
	// firstError is the first read that did not show an acknowledged write.
	firstError error
}

type row struct {
	state state
	// isSecond says that the row was inserted in one batch with the row before it.
	isSecond bool
}

type state int

const (
	missing state = iota
	present
	inDoubt
)

// filler makes memtables flush, and the log be trimmed.
var filler = strings.Repeat("terrace ", 500)

const insertRow = "INSERT INTO rows (writer, number, filler) VALUES (?, ?, ?)"

// step makes one write, and then reads an earlier row; or at ONE, the row that it wrote at ALL.
func (w *plainWriter) step(session *gocql.Session) (err error) {
	level, next := []gocql.Consistency{gocql.One, gocql.Quorum, gocql.Quorum, gocql.All}[rand.Intn(4)], len(w.rows)
	switch roll, last := rand.Intn(4), next-1; {
	case roll == 0:
		batch := session.NewBatch(gocql.LoggedBatch)
		batch.Query(insertRow, w.id, next, filler)
		batch.Query(insertRow, w.id, next+1, filler)
		batch.SetConsistency(level)
		err = session.ExecuteBatch(batch)
		w.rows = append(w.rows, row{outcome(err, missing, present), false}, row{outcome(err, missing, present), true})
	case roll == 1 && last >= 0 && w.rows[last] == row{present, false}:
		err = session.Query("DELETE FROM rows WHERE writer = ? AND number = ?", w.id, last).Consistency(level).Exec()
		w.rows[last].state = outcome(err, present, missing)
	default:
		err = session.Query(insertRow, w.id, next, filler).Consistency(level).Exec()
		w.rows = append(w.rows, row{outcome(err, missing, present), false})
	}
	if err != nil {
		return err
	} else if level == gocql.All {
		return w.check(session, gocql.One, len(w.rows)-1)
	}
	number := max(0, len(w.rows)-1-rand.Intn(1+rand.Intn(100)))
	return w.check(session, gocql.Quorum, number)
}

func (w *plainWriter) check(session *gocql.Session, level gocql.Consistency, number int) error {
	found, err := w.has(session, level, number)
	if err == nil && w.firstError == nil {
		w.firstError = w.checkRow(number, found)
	}
	return err
}

func outcome(err error, before, after state) state {
	switch {
	case err == nil:
		return after
	case didNothing(err):
		return before
	default:
		return inDoubt
	}
}

func (w *plainWriter) has(session *gocql.Session, level gocql.Consistency, number int) (bool, error) {
	var found string
	query := session.Query("SELECT filler FROM rows WHERE writer = ? AND number = ?", w.id, number)
	err := query.Consistency(level).Scan(&found)
	if errors.Is(err, gocql.ErrNotFound) {
		err = nil
	}
	return found == filler, err
}

func (w *plainWriter) checkRow(number int, found bool) error {
	if state := w.rows[number].state; state != inDoubt && found != (state == present) {
		return fmt.Errorf("row %d of writer %d: found is %v", number, w.id, found)
	}
	return nil
}

var errHalfOfABatch = errors.New("only half of its batch is there")

// verify reads every row. It fails if one is lost or has come back, or if half of a batch is there.
func (w *plainWriter) verify(session *gocql.Session) error {
	hasLast := false
	for number, row := range w.rows {
		found, err := w.has(session, gocql.Quorum, number)
		if err != nil {
			return err
		} else if err := w.checkRow(number, found); err != nil {
			return err
		} else if row.isSecond && found != hasLast {
			return fmt.Errorf("row %d of writer %d: %w", number, w.id, errHalfOfABatch)
		}
		hasLast = found
	}
	return nil
}
