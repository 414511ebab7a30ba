package linearizability

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const timeout = 2 * time.Minute

// A testCluster is the nodes of one cluster, each a process on an address of the block 127.77.n.0/24.
type testCluster struct {
	binary, folder string
	block          int
	settings       []string
	added          int
	// Parts of the logged errors that the faults so far explain.
	expectedErrors []string

	lock  sync.Mutex
	nodes []*node
}

type node struct {
	ip, folder string
	settings   []string
	process    *exec.Cmd
	ended      chan error
}

func (c *testCluster) ip(number int) string {
	return fmt.Sprintf("127.77.%d.%d", c.block, number)
}

func (c *testCluster) members() []*node {
	c.lock.Lock()
	defer c.lock.Unlock()
	return append([]*node{}, c.nodes...)
}

// add starts a node with some settings of its own.
func (c *testCluster) add(settings ...string) (*node, error) {
	c.added++
	n := &node{ip: c.ip(c.added), folder: filepath.Join(c.folder, c.ip(c.added)), settings: settings}
	c.lock.Lock()
	c.nodes = append(c.nodes, n)
	c.lock.Unlock()
	return n, c.start(n)
}

// start returns once the node serves. Its log goes on from that of its last start.
func (c *testCluster) start(n *node) error {
	var seeds []string
	for _, seed := range c.members() {
		seeds = append(seeds, seed.ip+":7000")
	}
	settings := []string{
		"data_dir=" + n.folder, "listen=" + n.ip + ":9042", "admin_listen=" + n.ip + ":9180",
		"cluster.listen=" + n.ip + ":7000", "cluster.secret=that of " + c.ip(0),
		"cluster.seeds=" + strings.Join(seeds[:min(3, len(seeds))], ","),
	}
	log, err := os.OpenFile(n.folder+".log", os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	process, ended := exec.Command(c.binary), make(chan error, 1)
	for _, setting := range append(append(settings, c.settings...), n.settings...) {
		process.Args = append(process.Args, "--set", setting)
	}
	process.Stdout, process.Stderr = log, log
	if err := process.Start(); err != nil {
		return err
	}
	n.process, n.ended = process, ended
	go func() { ended <- process.Wait() }()
	return waitUntil(n.ip+" to serve", func() bool {
		_, err := n.admin("GET", "/health")
		return err == nil || len(ended) > 0
	})
}

// end sends SIGKILL or SIGTERM, and waits. It fails if the node had ended by itself, or does not stop cleanly.
func (n *node) end(signal syscall.Signal) error {
	if n.process == nil {
		return nil
	}
	process := n.process.Process
	n.process = nil
	if len(n.ended) > 0 || process.Signal(signal) != nil {
		return fmt.Errorf("%s had ended: %v", n.ip, <-n.ended)
	}
	select {
	case err := <-n.ended:
		if err != nil && signal != syscall.SIGKILL {
			return fmt.Errorf("%s did not stop cleanly: %w", n.ip, err)
		}
		return nil
	case <-time.After(timeout):
		return errors.Join(fmt.Errorf("%s does not stop", n.ip), process.Kill())
	}
}

// readdress gives each node, which has ended, a new address.
func (c *testCluster) readdress() []*node {
	c.lock.Lock()
	defer c.lock.Unlock()
	for i, n := range c.nodes {
		c.added++
		c.nodes[i] = &node{ip: c.ip(c.added), folder: n.folder, settings: n.settings}
	}
	return append([]*node{}, c.nodes...)
}

// remove takes a node out of the list of members.
func (c *testCluster) remove(gone *node) {
	c.lock.Lock()
	defer c.lock.Unlock()
	var rest []*node
	for _, n := range c.nodes {
		if n != gone {
			rest = append(rest, n)
		}
	}
	c.nodes = rest
}

var loopback = http.Client{Timeout: timeout, Transport: &http.Transport{DisableKeepAlives: true}}

func (n *node) admin(method, path string) (string, error) {
	request, err := http.NewRequest(method, "http://"+n.ip+":9180"+path, nil)
	if err != nil {
		return "", err
	}
	response, err := loopback.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s on %s: %s", method, path, n.ip, body)
	}
	return string(body), err
}

// metric is the sum of the series that start with a prefix, or -1 if the node does not answer.
func (n *node) metric(prefixes ...string) (sum float64) {
	page, err := n.admin("GET", "/metrics")
	if err != nil {
		return -1
	}
	for _, line := range strings.Split(page, "\n") {
		for _, prefix := range prefixes {
			if strings.HasPrefix(line, prefix) {
				value, _ := strconv.ParseFloat(line[strings.LastIndex(line, " ")+1:], 64)
				sum += value
			}
		}
	}
	return sum
}

func (c *testCluster) sum(prefix string) (sum float64) {
	for _, n := range c.members() {
		sum += n.metric(prefix)
	}
	return sum
}

// settle waits until every node sees all others, and all replicas are in their places, current and led.
func (c *testCluster) settle() error {
	return waitUntil("the cluster to settle", func() bool {
		for _, n := range c.members() {
			unsettled := n.metric("terrace_cluster_moving_groups", `terrace_cluster_nodes{state="down"}`,
				`terrace_cluster_replicas{role="behind"}`, `terrace_cluster_replicas{role="leaderless"}`)
			if unsettled != 0 || n.metric("terrace_cluster_nodes") != float64(len(c.members())) {
				return false
			}
		}
		return true
	})
}

var errorLine = regexp.MustCompile(`.*( ERROR |panicked).*`)

// close kills the nodes, and fails if any has logged an error that no fault explains.
func (c *testCluster) close() (err error) {
	for _, n := range c.members() {
		err = errors.Join(err, n.end(syscall.SIGKILL))
	}
	logs, _ := filepath.Glob(filepath.Join(c.folder, "*.log"))
	for _, path := range logs {
		log, _ := os.ReadFile(path)
		for _, line := range errorLine.FindAllString(string(log), -1) {
			if !slices.ContainsFunc(c.expectedErrors, func(text string) bool { return strings.Contains(line, text) }) {
				err = errors.Join(err, fmt.Errorf("%s: %s", path, line))
				break
			}
		}
	}
	return err
}

func waitUntil(what string, isDone func() bool) error {
	for deadline := time.Now().Add(timeout); !isDone(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			return errors.New("gave up waiting for " + what)
		}
	}
	return nil
}
