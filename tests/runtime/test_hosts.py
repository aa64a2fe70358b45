"""Ranks on two hosts, which are network namespaces that a virtual cable joins.

It takes root and iproute2. The launcher is the one beside this Python: MPICH's or Open MPI's.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

MPIEXEC = Path(sys.executable).with_name("mpiexec")
CASES = Path(__file__).parents[1] / "mpi_cases.py"
ADDRESSES = ("192.0.2.1", "192.0.2.2")  # reserved for examples, and seen only in the namespaces
CABLE = "cable0"
# It stands in for ssh, and gives each host its own name, /dev/shm and System V memory.
AGENT = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
number=${{1##*.}}
shift
exec ip netns exec {prefix}$number unshare --uts --ipc --mount \\
    sh -c "hostname host$number && mount -t tmpfs tmpfs /dev/shm && $*"
"""
pytestmark = [pytest.mark.long, pytest.mark.skipif(not MPIEXEC.exists(), reason="needs mpiexec")]


def ip(command):
    return subprocess.run(["ip", *command.split()], capture_output=True, check=True).stdout


@pytest.fixture
def hosts():
    """The namespaces' common prefix. Neither has a route to anything but the other."""
    prefix = f"impurity-im-{os.getpid()}-"
    if not shutil.which("ip") or subprocess.run(["unshare", "--net", "true"]).returncode:
        pytest.skip("needs iproute2, and the right to make network namespaces")
    try:
        for number in (1, 2):
            ip(f"netns add {prefix}{number}")
        ip(f"-n {prefix}1 link add name {CABLE} type veth peer name {CABLE} netns {prefix}2")
        for number, address in enumerate(ADDRESSES, 1):
            ip(f"-n {prefix}{number} address add {address}/24 dev {CABLE}")
            for device in (CABLE, "lo"):
                ip(f"-n {prefix}{number} link set dev {device} up")
        yield prefix
    finally:
        for number in (1, 2):
            subprocess.run(["ip", "netns", "delete", f"{prefix}{number}"])


def over_tcp(agent):
    """The launcher's options for two ranks on each host."""
    slots = ",".join(f"{x}:2" for x in ADDRESSES)
    if b"Open MPI" in subprocess.check_output([MPIEXEC, "--version"]):
        return (
            f"--allow-run-as-root --bind-to none --prefix {MPIEXEC.parents[1]} --host {slots} "
            f"--prtemca plm_ssh_agent {agent} --mca pml ob1 --mca btl tcp,self "
            f"--mca btl_tcp_if_include {CABLE} --mca mpi_yield_when_idle 1"
        )
    return (
        f"-launcher ssh -launcher-exec {agent} -hosts {slots} -iface {CABLE} "
        "-genv FI_PROVIDER tcp -genv UCX_TLS tcp,self -genv MPIR_CVAR_ENABLE_HEAVY_YIELD 1"
    )


def test_four_ranks_on_two_hosts_agree_with_one(hosts, tmp_path):
    agent = tmp_path / "agent"
    agent.write_text(AGENT.format(prefix=hosts))
    agent.chmod(0o755)
    program = f"{sys.executable} {CASES} natural {tmp_path}"
    subprocess.run(f"{program}/alone".split(), check=True)
    command = f"{MPIEXEC} {over_tcp(agent)} -n 4 {program}/apart"
    subprocess.run([agent, ADDRESSES[0], command], check=True, stdin=subprocess.DEVNULL)

    # Lanczos's recurrence magnifies rounding, so a state right at the cut can fall on either side.
    allowed = {"G": 1e-4, "state": 1e-8, "size": 10}
    for rank in range(4):
        found = np.load(tmp_path / f"apart-{rank}.npz")
        for name, values in np.load(tmp_path / "alone-0.npz").items():
            assert_allclose(found[name], values, rtol=0, atol=allowed[name.split()[1]])
    (cable,) = json.loads(ip(f"-n {hosts}2 -json -stats link show dev {CABLE}"))
    assert cable["stats64"]["tx"]["bytes"] > 1e7  # the vectors have crossed it
