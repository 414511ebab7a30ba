// Package drivers tests gocql against the server at $CQL_HOST and $CQL_PORT.
package drivers

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"os"
	"os/exec"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gocql/gocql"
	"gopkg.in/inf.v0"
)

const insert = "INSERT INTO events (stream, position, body) VALUES (?, ?, ?)"

// logger passes on what the driver logs, which is only ever a problem.
type logger func(...any)

func (log logger) Print(values ...any)                 { log(values...) }
func (log logger) Println(values ...any)               { log(values...) }
func (log logger) Printf(format string, values ...any) { log(fmt.Sprintf(format, values...)) }

func connect(t *testing.T, changes ...func(*gocql.ClusterConfig)) *gocql.Session {
	cluster := gocql.NewCluster(os.Getenv("CQL_HOST"))
	cluster.Port, _ = strconv.Atoi(os.Getenv("CQL_PORT"))
	cluster.Keyspace = "matrix"
	cluster.Logger = logger(t.Error)
	for _, change := range changes {
		change(cluster)
	}
	session, err := cluster.CreateSession()
	check(t, err)
	t.Cleanup(session.Close)
	return session
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, expected, actual any) {
	t.Helper()
	if !reflect.DeepEqual(expected, actual) {
		t.Errorf("expected %#v, got %#v", expected, actual)
	}
}

func events(session *gocql.Session, stream string) ([]string, error) {
	var rows []string
	var position int
	var body string
	iter := session.Query("SELECT position, body FROM events WHERE stream = ?", stream).PageSize(100).Iter()
	for iter.Scan(&position, &body) {
		rows = append(rows, fmt.Sprint(position, " ", body))
	}
	return rows, iter.Close()
}

func expectEvents(t *testing.T, session *gocql.Session, stream string, expected ...string) {
	t.Helper()
	rows, err := events(session, stream)
	check(t, err)
	expect(t, expected, rows)
}

func TestSchemaMetadata(t *testing.T) {
	session := connect(t)
	check(t, session.Query("CREATE TABLE created (k int PRIMARY KEY)").Exec())
	keyspace, err := session.KeyspaceMetadata("matrix")
	check(t, err)
	expect(t, "k", keyspace.Tables["created"].PartitionKey[0].Name)
	expect(t, "desc", keyspace.Tables["events"].ClusteringColumns[0].ClusteringOrder)
	expect(t, []string{"street", "zip"}, keyspace.UserTypes["address"].FieldNames)
}

func TestTypes(t *testing.T) {
	type pair struct {
		Number int
		Name   string
	}
	type address struct {
		Street string `cql:"street"`
		Zip    int    `cql:"zip"`
	}
	timeuuid, _ := gocql.ParseUUID("50554d6e-29bb-11e5-b345-feff819cdc9f")
	uuid, _ := gocql.ParseUUID("123e4567-e89b-42d3-a456-426614174000")
	values := map[string]any{
		"v_ascii":     "plain",
		"v_bigint":    int64(math.MinInt64),
		"v_blob":      []byte{0, 255},
		"v_boolean":   true,
		"v_date":      time.Date(2024, 2, 29, 0, 0, 0, 0, time.UTC),
		"v_decimal":   inf.NewDec(-1250, 2),
		"v_double":    0.1,
		"v_float":     float32(1.5),
		"v_inet":      "192.0.2.1",
		"v_int":       -7,
		"v_smallint":  int16(300),
		"v_text":      "naïve ✓",
		"v_time":      time.Duration(3_723_000_004_000),
		"v_timestamp": time.Date(2024, 2, 29, 12, 0, 0, 123_000_000, time.UTC),
		"v_timeuuid":  timeuuid,
		"v_tinyint":   int8(-8),
		"v_uuid":      uuid,
		"v_varint":    new(big.Int).Lsh(big.NewInt(1), 64),
		"v_list":      []int{3, 1, 3},
		"v_set":       []string{"a", "b"},
		"v_map":       map[string]int{"x": 1, "y": 2},
		"v_udt":       address{"Main", 12345},
		"v_nested":    map[string][]int{"n": {1, 2}},
	}
	session := connect(t)
	roundTrip := func(table, column string, value any) {
		check(t, session.Query(fmt.Sprintf("UPDATE %s SET %s = ? WHERE id = 2", table, column), value).Exec())
		for id := 1; id <= 2; id++ {
			read := reflect.New(reflect.TypeOf(value))
			check(t, session.Query(fmt.Sprintf("SELECT %s FROM %s WHERE id = ?", column, table), id).Scan(read.Interface()))
			expect(t, value, read.Elem().Interface())
		}
	}
	for column, value := range values {
		roundTrip("every_type", column, value)
	}
	roundTrip("recent_types", "v_duration", gocql.Duration{Months: 1, Days: 2, Nanoseconds: 3})

	// gocql binds and reads a tuple as one value for each element.
	check(t, session.Query("UPDATE every_type SET v_tuple = (?, ?) WHERE id = 2", 1, "one").Exec())
	for id := 1; id <= 2; id++ {
		var read pair
		check(t, session.Query("SELECT v_tuple FROM every_type WHERE id = ?", id).Scan(&read.Number, &read.Name))
		expect(t, pair{1, "one"}, read)
	}
}

func TestNullAndUnset(t *testing.T) {
	session := connect(t)
	check(t, session.Query(insert, "unset", 1, "kept").Exec())
	check(t, session.Query(insert, "unset", 1, gocql.UnsetValue).Exec())
	expectEvents(t, session, "unset", "1 kept")
	check(t, session.Query(insert, "unset", 1, nil).Exec())
	expectEvents(t, session, "unset", "1 ")
}

func TestPipeliningAndPaging(t *testing.T) {
	session := connect(t)
	expected, failures := make([]string, 250), make([]error, 250)
	var writers sync.WaitGroup
	for position := range 250 {
		expected[249-position] = fmt.Sprint(position, " row")
		writers.Add(1)
		go func() {
			defer writers.Done()
			failures[position] = session.Query(insert, "paged", position, "row").Exec()
		}()
	}
	writers.Wait()
	check(t, errors.Join(failures...))
	expect(t, 100, session.Query("SELECT * FROM events WHERE stream = 'paged'").PageSize(100).Iter().NumRows())
	expectEvents(t, session, "paged", expected...)
}

func TestBatches(t *testing.T) {
	session := connect(t)
	batch := session.NewBatch(gocql.LoggedBatch)
	batch.Query(insert, "batch", 1, "prepared")
	batch.Query("INSERT INTO events (stream, position, body) VALUES ('batch', 2, 'text')")
	check(t, session.ExecuteBatch(batch))
	expectEvents(t, session, "batch", "2 text", "1 prepared")

	counters := session.NewBatch(gocql.CounterBatch)
	for _, step := range []int{5, -2} {
		counters.Query("UPDATE counts SET total = total + ? WHERE name = 'n'", step)
	}
	check(t, session.ExecuteBatch(counters))
	var total int
	check(t, session.Query("SELECT total FROM counts WHERE name = 'n'").Scan(&total))
	expect(t, 3, total)
}

func TestConditions(t *testing.T) {
	session := connect(t)
	var stream, body string
	var position int
	for _, attempt := range []string{"first", "second"} {
		applied, err := session.Query(insert+" IF NOT EXISTS", "once", 1, attempt).ScanCAS(&stream, &position, &body)
		check(t, err)
		expect(t, attempt == "first", applied)
	}
	expect(t, []any{"once", 1, "first"}, []any{stream, position, body})
}

func TestCompression(t *testing.T) {
	session := connect(t, func(cluster *gocql.ClusterConfig) { cluster.Compressor = gocql.SnappyCompressor{} })
	written, read := strings.Repeat("snappy", 100_000), ""
	check(t, session.Query("INSERT INTO every_type (id, v_text) VALUES (9, ?)", written).Exec())
	check(t, session.Query("SELECT v_text FROM every_type WHERE id = 9").Scan(&read))
	expect(t, true, read == written)
}

func TestAPreparedStatementFollowsAlterTable(t *testing.T) {
	session := connect(t)
	expectRow := func(expected map[string]any) {
		rows, err := session.Query("SELECT * FROM altered WHERE k = ?", 1).Iter().SliceMap()
		check(t, err)
		expect(t, []map[string]any{expected}, rows)
	}
	check(t, session.Query("CREATE TABLE altered (k int PRIMARY KEY, z int)").Exec())
	check(t, session.Query("INSERT INTO altered (k, z) VALUES (1, 3)").Exec())
	expectRow(map[string]any{"k": 1, "z": 3})
	check(t, session.Query("ALTER TABLE altered ADD a text").Exec())
	check(t, session.Query("UPDATE altered SET a = 'two' WHERE k = 1").Exec())
	expectRow(map[string]any{"k": 1, "a": "two", "z": 3})
}

func TestReconnectingAfterARestart(t *testing.T) {
	session := connect(t, func(cluster *gocql.ClusterConfig) {
		cluster.ReconnectInterval = time.Second // The default is a minute.
		cluster.Logger = logger(func(...any) {})
	})
	check(t, session.Query(insert, "restart", 1, "kept").Exec())
	expectEvents(t, session, "restart", "1 kept")
	restart := exec.Command(os.Getenv("CQL_SERVER"), "restart")
	restart.Stderr = os.Stderr
	check(t, restart.Run())
	for range 300 {
		if _, err := events(session, "restart"); err == nil {
			break
		}
		time.Sleep(200 * time.Millisecond)
	}
	expectEvents(t, session, "restart", "1 kept")
}
