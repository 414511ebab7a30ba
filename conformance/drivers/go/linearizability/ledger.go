package linearizability

import (
	"errors"
	"fmt"
	"math/rand"
	"strings"

	"github.com/gocql/gocql"
)

// A ledger is one client's plain writes, at any level, with what became of each. It inserts numbered rows, singly and
// as pairs in logged batches, and deletes some again. Each row is a partition.
type ledger struct {
	id   int
	rows []row
	// wrong is the first read that did not show an acknowledged write.
	wrong error
}

type row struct {
	state state
	// isSecond says that it was inserted in one batch with the row before it.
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

const insertRow = "INSERT INTO rows (ledger, number, filler) VALUES (?, ?, ?)"

// step makes one write, and then reads an earlier row; or at ONE, the row that it wrote at ALL.
func (l *ledger) step(session *gocql.Session) (err error) {
	level, next := []gocql.Consistency{gocql.One, gocql.Quorum, gocql.Quorum, gocql.All}[rand.Intn(4)], len(l.rows)
	switch roll, last := rand.Intn(4), next-1; {
	case roll == 0:
		batch := session.NewBatch(gocql.LoggedBatch)
		batch.Query(insertRow, l.id, next, filler)
		batch.Query(insertRow, l.id, next+1, filler)
		batch.SetConsistency(level)
		err = session.ExecuteBatch(batch)
		l.rows = append(l.rows, row{outcome(err, missing, present), false}, row{outcome(err, missing, present), true})
	case roll == 1 && last >= 0 && l.rows[last] == row{present, false}:
		err = session.Query("DELETE FROM rows WHERE ledger = ? AND number = ?", l.id, last).Consistency(level).Exec()
		l.rows[last].state = outcome(err, present, missing)
	default:
		err = session.Query(insertRow, l.id, next, filler).Consistency(level).Exec()
		l.rows = append(l.rows, row{outcome(err, missing, present), false})
	}
	if err != nil {
		return err
	} else if level == gocql.All {
		return l.check(session, gocql.One, len(l.rows)-1)
	}
	number := max(0, len(l.rows)-1-rand.Intn(1+rand.Intn(100)))
	return l.check(session, gocql.Quorum, number)
}

func (l *ledger) check(session *gocql.Session, level gocql.Consistency, number int) error {
	found, err := l.has(session, level, number)
	if err == nil && l.wrong == nil {
		l.wrong = l.judge(number, found)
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

func (l *ledger) has(session *gocql.Session, level gocql.Consistency, number int) (bool, error) {
	var found string
	query := session.Query("SELECT filler FROM rows WHERE ledger = ? AND number = ?", l.id, number)
	err := query.Consistency(level).Scan(&found)
	if errors.Is(err, gocql.ErrNotFound) {
		err = nil
	}
	return found == filler, err
}

func (l *ledger) judge(number int, found bool) error {
	if state := l.rows[number].state; state != inDoubt && found != (state == present) {
		return fmt.Errorf("row %d of ledger %d: found is %v", number, l.id, found)
	}
	return nil
}

var errHalfOfABatch = errors.New("only half of its batch is there")

// audit reads every row. It fails if one is lost or has come back, or if half of a batch is there.
func (l *ledger) audit(session *gocql.Session) error {
	hasLast := false
	for number, row := range l.rows {
		found, err := l.has(session, gocql.Quorum, number)
		if err != nil {
			return err
		} else if err := l.judge(number, found); err != nil {
			return err
		} else if row.isSecond && found != hasLast {
			return fmt.Errorf("row %d of ledger %d: %w", number, l.id, errHalfOfABatch)
		}
		hasLast = found
	}
	return nil
}
