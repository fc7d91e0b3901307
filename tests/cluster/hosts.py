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
HOME = "/mnt/home"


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

    def run(self, name, script, seconds=900):
        done = subprocess.run(
            self.command(name, script), capture_output=True, text=True, timeout=seconds, stdin=subprocess.DEVNULL
        )
        assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
        return done.stdout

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
            files[".bash_profile"] += "export RAY_USAGE_STATS_ENABLED=0\n"
        for path, text in files.items():
            (home / path).parent.mkdir(parents=True, exist_ok=True)
            (home / path).write_text(text)
            (home / path).chmod(0o600)
        quoted = [shlex.quote(str(path)) for path in (home, self._wheels, folder, self._checkout)]
        script = """set -e; hostname {name}
            mount -t tmpfs none /mnt; mkdir /mnt/home /mnt/wheels
            mount --bind {0} /mnt/home; mount --bind {1} /mnt/wheels; cp {2}/host /mnt/key
            mount --bind {2}/passwd /etc/passwd; mount --bind {2}/hosts /etc/hosts
            [ {name} = launcher ] || mount -t tmpfs none {3}
            mount -t tmpfs none /tmp; mount -t tmpfs none /dev/shm; mount -t tmpfs none /run; mkdir /run/sshd; cd /
            exec /usr/sbin/sshd -D -f /dev/null -h /mnt/key -o StrictModes=no -o UseDNS=no""".format(*quoted, name=name)
        namespaces = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--uts", "--ipc"]
        self._started[name] = subprocess.Popen(
            ["nsenter", f"--net=/run/netns/{self._prefix}{name}", *namespaces, "sh", "-c", script]
        )
