package linearizability

import (
	"errors"
	"fmt"
	"math/rand"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// A fault disrupts a cluster, and then heals it. `nodes` are the cluster's members in a random order.
type fault struct {
	name   string
	inject func(c *testCluster, nodes []*node, wait func()) error
}

var faults = []fault{
	{"kill one", func(c *testCluster, nodes []*node, wait func()) error {
		return c.restart(nodes[:1], syscall.SIGKILL, wait)
	}},
	{"kill two", func(c *testCluster, nodes []*node, wait func()) error {
		return c.restart(nodes[:2], syscall.SIGKILL, wait)
	}},
	{"kill all", func(c *testCluster, nodes []*node, _ func()) error {
		return c.restart(nodes, syscall.SIGKILL, func() {})
	}},
	{"stop one", func(c *testCluster, nodes []*node, wait func()) error {
		return c.restart(nodes[:1], syscall.SIGTERM, wait)
	}},
	{"pause one", func(_ *testCluster, nodes []*node, wait func()) error {
		err := nodes[0].process.Process.Signal(syscall.SIGSTOP)
		wait()
		return errors.Join(err, nodes[0].process.Process.Signal(syscall.SIGCONT))
	}},
	{"isolate one", func(c *testCluster, nodes []*node, wait func()) error { return c.partition(nodes[:1], nodes[1:], wait) }},
	{"split in halves", func(c *testCluster, nodes []*node, wait func()) error { return c.partition(nodes[:2], nodes[2:], wait) }},
	{"cut one link", func(c *testCluster, nodes []*node, wait func()) error {
		return c.partition(nodes[:1], nodes[1:2], wait)
	}},
	{"isolate one, kill another", func(c *testCluster, nodes []*node, wait func()) (err error) {
		meanwhile := func() { wait(); err = c.restart(nodes[1:2], syscall.SIGKILL, func() {}) }
		return errors.Join(c.partition(nodes[:1], nodes[1:], meanwhile), err)
	}},
	{"silence connections", func(c *testCluster, nodes []*node, wait func()) error {
		err := c.blackhole(nodes[0])
		wait()
		return err
	}},
	{"replace one", func(c *testCluster, nodes []*node, wait func()) error {
		// The other nodes have a majority of every group only once the cluster has settled.
		if err := c.settle(); err != nil {
			return err
		}
		var err error
		wipe := func() { wait(); err = os.RemoveAll(nodes[0].folder) }
		return errors.Join(c.restart(nodes[:1], syscall.SIGKILL, wipe), err, c.settle())
	}},
	{"add one, kill another, decommission", func(c *testCluster, nodes []*node, wait func()) error {
		added, err := c.add(nodes[0].settings...)
		if err = errors.Join(err, c.restart(nodes[1:2], syscall.SIGKILL, wait), c.settle()); err != nil {
			return err
		}
		_, err = added.admin("POST", "/decommission")
		c.remove(added)
		return errors.Join(err, added.end(syscall.SIGTERM))
	}},
	{"new addresses for all", func(c *testCluster, nodes []*node, _ func()) (err error) {
		for _, n := range nodes {
			err = errors.Join(err, n.end(syscall.SIGKILL))
		}
		return errors.Join(err, c.restart(c.readdress(), syscall.SIGKILL, func() {}), c.settle())
	}},
	{"fill a disk", fillDisk},
	{"damage blocks", damageBlocks},
}

// inject applies a fault for between half a second and five seconds.
func (c *testCluster) inject(random *rand.Rand, fault fault) error {
	nodes, length := c.members(), time.Duration(500+random.Intn(4500))*time.Millisecond
	random.Shuffle(len(nodes), func(a, b int) { nodes[a], nodes[b] = nodes[b], nodes[a] })
	return fault.inject(c, nodes, func() { time.Sleep(length) })
}

func (c *testCluster) restart(nodes []*node, signal syscall.Signal, meanwhile func()) (err error) {
	for _, n := range nodes {
		err = errors.Join(err, n.end(signal))
	}
	meanwhile()
	started := make(chan error)
	for _, n := range nodes {
		go func() { started <- c.start(n) }()
	}
	for range nodes {
		err = errors.Join(err, <-started)
	}
	return err
}

// partition drops all packets between two sets of nodes while `meanwhile` runs. Clients still reach both.
func (c *testCluster) partition(these, those []*node, meanwhile func()) error {
	set := func(nodes []*node) string {
		var ips []string
		for _, n := range nodes {
			ips = append(ips, n.ip)
		}
		return "{" + strings.Join(ips, ", ") + "}"
	}
	table := fmt.Sprintf("table ip partition%d", c.block)
	rules := "%[1]s {\nchain input {\ntype filter hook input priority 0\n" +
		"ip saddr %[2]s ip daddr %[3]s drop\nip saddr %[3]s ip daddr %[2]s drop\n}\n}\n"
	if err := nft(fmt.Sprintf(rules, table, set(these), set(those))); err != nil {
		return err
	}
	meanwhile()
	return nft("delete " + table)
}

// blackhole drops, for good, all packets of about half the connections that a node has made to the others. New ones
// work.
func (c *testCluster) blackhole(n *node) error {
	list, err := exec.Command("ss", "-Htn", "state", "established", "src", n.ip, "dport", "=", ":7000").Output()
	if err != nil {
		return fmt.Errorf("ss: %w", err)
	}
	var rules string
	for _, line := range strings.Split(string(list), "\n") {
		if fields := strings.Fields(line); len(fields) >= 4 && rand.Intn(2) == 0 {
			_, port, _ := net.SplitHostPort(fields[2])
			rules += fmt.Sprintf("ip saddr %[1]s tcp sport %[2]s drop\nip daddr %[1]s tcp dport %[2]s drop\n", n.ip, port)
		}
	}
	return nft(fmt.Sprintf("table ip silent%d {\nchain input {\ntype filter hook input priority 0\n%s}\n}\n", c.block, rules))
}

// nft runs an nftables script. It refuses to unless the network namespace has only a loopback interface.
func nft(script string) error {
	interfaces, err := net.Interfaces()
	for _, it := range interfaces {
		if it.Flags&net.FlagUp != 0 && it.Flags&net.FlagLoopback == 0 {
			err = errors.New("partitions need a network namespace of their own; use drivers/run")
		}
	}
	if err != nil {
		return err
	}
	command := exec.Command("nft", "--file", "-")
	command.Stdin = strings.NewReader(script)
	if out, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("nft: %w: %s", err, out)
	}
	return nil
}
