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

// A fault does something to a farm, and undoes it. `nodes` are its members in a random order.
type fault struct {
	name  string
	cause func(f *farm, nodes []*node, wait func()) error
}

var faults = []fault{
	{"kill one", func(f *farm, nodes []*node, wait func()) error { return f.restart(nodes[:1], syscall.SIGKILL, wait) }},
	{"kill two", func(f *farm, nodes []*node, wait func()) error { return f.restart(nodes[:2], syscall.SIGKILL, wait) }},
	{"kill all", func(f *farm, nodes []*node, _ func()) error { return f.restart(nodes, syscall.SIGKILL, func() {}) }},
	{"stop one", func(f *farm, nodes []*node, wait func()) error { return f.restart(nodes[:1], syscall.SIGTERM, wait) }},
	{"pause one", func(_ *farm, nodes []*node, wait func()) error {
		err := nodes[0].process.Process.Signal(syscall.SIGSTOP)
		wait()
		return errors.Join(err, nodes[0].process.Process.Signal(syscall.SIGCONT))
	}},
	{"isolate one", func(f *farm, nodes []*node, wait func()) error { return f.cut(nodes[:1], nodes[1:], wait) }},
	{"split in halves", func(f *farm, nodes []*node, wait func()) error { return f.cut(nodes[:2], nodes[2:], wait) }},
	{"cut one link", func(f *farm, nodes []*node, wait func()) error { return f.cut(nodes[:1], nodes[1:2], wait) }},
	{"isolate one, kill another", func(f *farm, nodes []*node, wait func()) (err error) {
		meanwhile := func() { wait(); err = f.restart(nodes[1:2], syscall.SIGKILL, func() {}) }
		return errors.Join(f.cut(nodes[:1], nodes[1:], meanwhile), err)
	}},
	{"silence connections", func(f *farm, nodes []*node, wait func()) error {
		err := f.silence(nodes[0])
		wait()
		return err
	}},
	{"replace one", func(f *farm, nodes []*node, wait func()) error {
		// Only then do the others have a majority of every group.
		if err := f.settle(); err != nil {
			return err
		}
		var err error
		wipe := func() { wait(); err = os.RemoveAll(nodes[0].folder) }
		return errors.Join(f.restart(nodes[:1], syscall.SIGKILL, wipe), err, f.settle())
	}},
	{"add one, kill another, decommission", func(f *farm, nodes []*node, wait func()) error {
		added, err := f.add(nodes[0].settings...)
		if err = errors.Join(err, f.restart(nodes[1:2], syscall.SIGKILL, wait), f.settle()); err != nil {
			return err
		}
		_, err = added.admin("POST", "/decommission")
		f.forget(added)
		return errors.Join(err, added.end(syscall.SIGTERM))
	}},
}

// cause lasts from half a second to five.
func (f *farm) cause(random *rand.Rand, fault fault) error {
	nodes, length := f.members(), time.Duration(500+random.Intn(4500))*time.Millisecond
	random.Shuffle(len(nodes), func(a, b int) { nodes[a], nodes[b] = nodes[b], nodes[a] })
	return fault.cause(f, nodes, func() { time.Sleep(length) })
}

func (f *farm) restart(nodes []*node, signal syscall.Signal, meanwhile func()) (err error) {
	for _, n := range nodes {
		err = errors.Join(err, n.end(signal))
	}
	meanwhile()
	started := make(chan error)
	for _, n := range nodes {
		go func() { started <- f.start(n) }()
	}
	for range nodes {
		err = errors.Join(err, <-started)
	}
	return err
}

// cut drops all packets between two sets of nodes for a while. Clients still reach both.
func (f *farm) cut(these, those []*node, meanwhile func()) error {
	set := func(nodes []*node) string {
		var ips []string
		for _, n := range nodes {
			ips = append(ips, n.ip)
		}
		return "{" + strings.Join(ips, ", ") + "}"
	}
	table := fmt.Sprintf("table ip farm%d", f.block)
	rules := "%[1]s {\nchain input {\ntype filter hook input priority 0\n" +
		"ip saddr %[2]s ip daddr %[3]s drop\nip saddr %[3]s ip daddr %[2]s drop\n}\n}\n"
	if err := nft(fmt.Sprintf(rules, table, set(these), set(those))); err != nil {
		return err
	}
	meanwhile()
	return nft("delete " + table)
}

// silence drops, for good, all packets of about half the connections that a node has made to the others. New ones work.
func (f *farm) silence(n *node) error {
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
	return nft(fmt.Sprintf("table ip silent%d {\nchain input {\ntype filter hook input priority 0\n%s}\n}\n", f.block, rules))
}

// nft changes no firewall but that of a network namespace with nothing else in it.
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
