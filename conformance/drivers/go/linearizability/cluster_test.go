package linearizability

import (
	"errors"
	"flag"
	"fmt"
	"math/rand"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/gocql/gocql"
)

var (
	firstSeed = flag.Int("seed", 0, "the seed of the first cluster")
	seeds     = flag.Int("seeds", 1, "how many clusters are tried, each with the next seed")
	perRun    = flag.Int("faults", 4, "how many faults each gets")
)

// smallSettings make each run flush, compact, trim its log, send snapshots, split slices and let groups sleep.
var smallSettings = []string{
	"memtable.size=1MiB", "cache.ram_size=256KiB", "cache.ssd_size=4MiB", "commitlog.segment_size=1MiB", "threads=1",
	"cluster.log_size=1MiB", "cluster.slices=6", "cluster.request_timeout=2s", "hints.warm_up=2s",
	"cluster.slice_size=64KiB", "cluster.sleep_after=2s",
}

// TestFaults starts clusters of $SERVER_BINARY. A seed fixes the cluster and its faults, but not their timing.
func TestFaults(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			folder, err := os.MkdirTemp("", "terrace-faults-")
			must(t, err)
			c := &testCluster{binary: os.Getenv("SERVER_BINARY"), folder: folder, block: seed % 256}
			defer func() {
				if err := c.close(); err != nil || t.Failed() {
					t.Fatalf("the nodes' files are left in %s: %v", folder, err)
				}
				must(t, os.RemoveAll(folder))
			}()
			runFaults(t, c, seed)
		})
	}
}

func runFaults(t *testing.T, c *testCluster, seed int) {
	random := rand.New(rand.NewSource(int64(seed)))
	c.settings = append([]string{"commitlog.sync=" + []string{"group", "periodic"}[random.Intn(2)]}, smallSettings...)
	for range 3 + random.Intn(3) {
		_, err := c.add()
		must(t, err)
	}
	// Every other cluster has SSD nodes, with so little space that they evict and flush all the time.
	for range seed % 2 * (1 + random.Intn(2)) {
		_, err := c.add("cluster.tier=ssd", "cache.ssd_size=1MiB", "cache.spare_recent=0", "memtable.size=256KiB")
		must(t, err)
	}
	must(t, c.settle())
	must(t, createSchema(c.members()[0]))

	anyNode := func() *gocql.ClusterConfig { nodes := c.members(); return configFor(nodes[rand.Intn(len(nodes))]) }
	r, writers := record(anyNode, 6, 4*time.Millisecond), []*plainWriter{{id: 0}, {id: 1}}
	defer r.stop()
	for _, w := range writers {
		r.run(w.step)
	}
	var names []string
	for round := range *perRun {
		// Consecutive seeds begin with every fault in turn.
		fault := faults[(seed+round*random.Intn(len(faults)))%len(faults)]
		r.await(t)
		names = append(names, fault.name)
		if err := c.inject(random, fault); err != nil {
			t.Fatalf("%q: %v", names, err)
		}
		r.await(t)
		r.generation.Add(1)
	}
	r.stop()
	must(t, c.settle())

	t.Logf("%d nodes, %q", len(c.members()), names)
	t.Logf("%.0f hits on SSDs, %.0f hints applied", c.sum(`terrace_row_cache_hits_total{tier="ssd"}`), c.sum("terrace_hints_applied_total"))
	r.summarize(t)
	expect(t, porcupine.Ok, r.history)
	for _, w := range writers {
		must(t, w.firstError)
		t.Logf("%d rows from a plain writer", len(w.rows))
		for _, n := range c.members() {
			verifyOnNode(t, w, n)
		}
	}
}

// verifyOnNode checks a writer's rows through one node, once the batches that were in doubt have been replayed.
func verifyOnNode(t *testing.T, w *plainWriter, n *node) {
	session, err := configFor(n).CreateSession()
	must(t, err)
	defer session.Close()
	isFinal := func() bool { err = w.verify(session); return !errors.Is(err, errHalfOfABatch) }
	if waitUntil("the batches", isFinal) != nil || err != nil {
		t.Fatalf("through %s: %v", n.ip, err)
	}
}

// configFor keeps a driver to one node, so that nodes that are cut off get requests too.
func configFor(n *node) *gocql.ClusterConfig {
	config := quiet(gocql.NewCluster(n.ip))
	config.HostFilter, config.DisableInitialHostLookup = gocql.WhiteListHostFilter(n.ip), true
	config.Timeout, config.ConnectTimeout = 3*time.Second, time.Second
	return config
}

func createSchema(n *node) error {
	schema, err := os.ReadFile("schema.cql")
	config := configFor(n)
	config.Keyspace, config.Timeout = "", timeout
	session, failure := config.CreateSession()
	if err = errors.Join(err, failure); err != nil {
		return err
	}
	defer session.Close()
	for _, statement := range strings.Split(strings.TrimSuffix(string(schema), ";\n"), ";\n") {
		if err := session.Query(statement).Exec(); err != nil {
			return fmt.Errorf("%s: %w", statement, err)
		}
	}
	return nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
