"""Test hosts on this machine, each with its own network, PID and mount namespace, sshd, /tmp and home.

They share a bridge with no route to anywhere else. It needs root, iproute2, openssh and rsync.
"""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import psutil

ADDRESSES = {"launcher": "10.77.0.1", "head": "10.77.0.2", "worker1": "10.77.0.3", "worker2": "10.77.0.4"}
WORKERS = "worker1", "worker2"
HOME = "/mnt/home"
PATIENCE = 3600  # seconds for one step: installing and compiling on a busy machine take long


def ip(*words):
    subprocess.run(["ip", *words], check=True)


class Hosts:
    def __init__(self, folder, checkout, wheels):
        self._folder, self._checkout, self._wheels = folder, checkout, wheels
        self._prefix, self._started = f"distbab{os.getpid()}", {}

    def start(self):
        folder, switch = self._folder, f"{self._prefix}switch"
        for key in ("login", "host") if not (folder / "login").exists() else ():
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True)
        (folder / "passwd").write_text(Path("/etc/passwd").read_text().replace(":/root:", f":{HOME}:"))
        (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in ADDRESSES.items()))
        ip("netns", "add", switch)
        ip("-n", switch, "link", "add", "br0", "up", "type", "bridge")
        for name, address in ADDRESSES.items():
            space = self._prefix + name
            ip("netns", "add", space)
            ip("-n", space, "link", "add", "eth0", "type", "veth", "peer", "name", name, "netns", switch)
            ip("-n", switch, "link", "set", name, "master", "br0", "up")
            ip("-n", space, "address", "add", f"{address}/24", "dev", "eth0")
            for link in "lo", "eth0":
                ip("-n", space, "link", "set", link, "up")
            self._boot(name)
        while subprocess.run(
            self.command("launcher", f"ssh -o StrictHostKeyChecking=no {ADDRESSES['worker2']} true"),
            capture_output=True,
        ).returncode:
            assert all(process.poll() is None for process in self._started.values())
            time.sleep(0.2)

    def stop(self):
        """Ending a namespace's first process ends all in it."""
        for process in self._started.values():
            process.kill()
            process.wait()
        for name in [*ADDRESSES, "switch"]:
            subprocess.run(["ip", "netns", "delete", self._prefix + name], capture_output=True)

    def home(self, name):
        return self._folder / name

    def command(self, name, script):
        while not (children := psutil.Process(self._started[name].pid).children()):
            time.sleep(0.05)
        return [
            "nsenter",
            "-t",
            str(children[0].pid),
            "-a",
            "env",
            "-i",
            f"HOME={HOME}",
            "USER=root",
            "bash",
            "-lc",
            f"cd; {script}",
        ]

    def run(self, name, script, seconds=PATIENCE):
        done = subprocess.run(
            self.command(name, script), capture_output=True, text=True, timeout=seconds, stdin=subprocess.DEVNULL
        )
        assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
        return done.stdout

    def release_workers(self):
        """Until now, their logins hang once distbab is installed, so they cannot join the cluster."""
        for name in WORKERS:
            (self.home(name) / "held").unlink(missing_ok=True)

    def unplug(self, name):
        ip("-n", f"{self._prefix}switch", "link", "set", name, "down")

    def _boot(self, name):
        home, folder = self.home(name), self._folder
        # Only the launcher has the checkout and its environment. The others have a bare Python.
        tools = Path(sys.executable).parent if name == "launcher" else Path(sys.base_prefix, "bin")
        files = {
            ".ssh/authorized_keys": (folder / "login.pub").read_text(),
            ".bash_profile": f"export PATH={tools}:/usr/bin:/bin:/usr/sbin PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt/wheels\n",
        }
        if name == "launcher":
            files[".ssh/id_ed25519"] = (folder / "login").read_text()
            search_path = shlex.quote(f"{self._checkout}:{self._checkout}/tests")
            files[".bash_profile"] += f"export RAY_USAGE_STATS_ENABLED=0 PYTHONPATH={search_path}\n"
        elif name != "head":
            files["held"] = ""
            files[".bash_profile"] += "while [ -e ~/held ] && [ -s ~/.distbab-environment ]; do sleep 1; done\n"
        for path, text in files.items():
            (home / path).parent.mkdir(parents=True, exist_ok=True)
            (home / path).write_text(text)
            (home / path).chmod(0o600)
        # The host mounts over /tmp, /mnt and /run, where any of these may be. So they are opened first.
        kept = [sys.base_prefix, *([self._checkout, sys.prefix] if name == "launcher" else [])]
        binds = [(home, HOME), (self._wheels, "/mnt/wheels")]
        binds += [(path, place) for path in kept for place in dict.fromkeys([os.path.realpath(path), str(path)])]
        lines = [f"set -e; hostname {name}", f"cd {shlex.quote(str(folder))}"]
        lines += [f"exec {10 + k}< {shlex.quote(str(path))}" for k, (path, _) in enumerate(binds)]
        lines += ["mount --bind passwd /etc/passwd; mount --bind hosts /etc/hosts"]
        hidden = [*([] if name == "launcher" else [self._checkout]), "/mnt", "/tmp", "/dev/shm", "/run"]
        lines += [f"mount -t tmpfs none {shlex.quote(str(path))}" for path in hidden]
        for k, place in enumerate(shlex.quote(place) for _, place in binds):
            lines += [f"mkdir -p {place}; mount --no-canonicalize --rbind /proc/self/fd/{10 + k} {place}"]
        lines += ["cp host /mnt/key; mkdir /run/sshd; cd /"]
        script = "\n".join([*lines, "exec /usr/sbin/sshd -D -f /dev/null -h /mnt/key -o StrictModes=no -o UseDNS=no"])
        namespaces = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--uts", "--ipc"]
        self._started[name] = subprocess.Popen(
            ["nsenter", f"--net=/run/netns/{self._prefix}{name}", *namespaces, "bash", "-c", script]
        )
