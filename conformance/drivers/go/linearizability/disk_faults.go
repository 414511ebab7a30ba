package linearizability

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
)

// fillDisk moves a node to a small file system, fills that for a while, and moves the node back.
func fillDisk(c *testCluster, nodes []*node, wait func()) error {
	c.expectedErrors = append(c.expectedErrors, "No space left", "is full", "is nearly full")
	var err error
	folder, aside := nodes[0].folder, nodes[0].folder+".aside"
	moveIn := func() {
		err = errors.Join(os.Rename(folder, aside), os.Mkdir(folder, 0o700),
			syscall.Mount("tmpfs", folder, "tmpfs", 0, "size=192m"), moveFiles(aside, folder))
	}
	if err = errors.Join(c.restart(nodes[:1], syscall.SIGKILL, moveIn), err); err != nil {
		return err
	}
	filler, err := os.Create(filepath.Join(folder, "filler"))
	for block := make([]byte, 1<<20); err == nil; {
		_, err = filler.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	wait()
	if err := errors.Join(filler.Close(), os.Remove(filler.Name()), c.settle()); err != nil {
		return err
	}
	moveOut := func() {
		err = errors.Join(moveFiles(folder, aside), syscall.Unmount(folder, 0), os.Remove(folder), os.Rename(aside, folder))
	}
	return errors.Join(c.restart(nodes[:1], syscall.SIGKILL, moveOut), err)
}

func moveFiles(from, to string) error {
	if out, err := exec.Command("find", from, "-mindepth", "1", "-maxdepth", "1", "-exec", "mv", "-t", to, "{}", "+").CombinedOutput(); err != nil {
		return fmt.Errorf("mv: %w: %s", err, out)
	}
	return nil
}

// damageBlocks overwrites the first block of each SSTable of a running node, and then has the cluster repaired.
func damageBlocks(c *testCluster, nodes []*node, wait func()) error {
	c.expectedErrors = append(c.expectedErrors, "damaged", "checksum")
	err := c.settle()
	_, failure := nodes[0].admin("POST", "/flush")
	paths, _ := filepath.Glob(filepath.Join(nodes[0].folder, "*.sst"))
	for _, path := range paths {
		// A compaction may have removed the file.
		if file, gone := os.OpenFile(path, os.O_WRONLY, 0); gone == nil {
			_, failure := file.WriteAt([]byte("damage"), 24)
			err = errors.Join(err, failure, file.Close())
		}
	}
	wait()
	isRepaired := func() bool { _, err := nodes[1].admin("POST", "/repair"); return err == nil }
	return errors.Join(err, failure, waitUntil("a repair to succeed", isRepaired))
}
