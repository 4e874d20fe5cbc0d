"""The guest's disk: Debian with its PREEMPT_RT kernel, and bmsd's dependencies."""

import hashlib
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "bmsd-vm"
SUITE = "bookworm"
PYTHON_VERSION = "3.11"  # that suite's
PACKAGES = "linux-image-rt-amd64,systemd-sysv,udev,dbus,kmod,iproute2,can-utils,python3-venv"
HOST_PACKAGES = {"qemu-system-x86_64": "qemu-system-x86", "mmdebstrap": "mmdebstrap", "mke2fs": "e2fsprogs"}
PREFIX = "/opt/bmsd"


def run(*command: object, **options: object) -> None:
    subprocess.run([str(word) for word in command], check=True, **options)


def in_guest(root: Path, *command: object, **variables: str) -> None:
    """Run a program of the guest's at the host's speed."""
    environment = {"PATH": "/usr/sbin:/usr/bin", "LANG": "C.UTF-8", **variables}
    run(shutil.which("chroot"), root, *command, env=environment)


def install_host_tools() -> None:
    if missing := [package for program, package in HOST_PACKAGES.items() if not shutil.which(program)]:
        run("apt-get", "update", "-qq")
        run("apt-get", "install", "-qq", "--no-install-recommends", *missing)


def base_tree() -> Path:
    """The root file system without bmsd itself. It is built once for each list of packages."""
    requirements = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["dependencies"]
    debian = _cached("debian", [SUITE, PACKAGES], _bootstrap)
    return _cached("base", [debian.name, *requirements], lambda root: _add_dependencies(debian, root, requirements))


def _cached(kind: str, recipe: list[str], build) -> Path:  # noqa: ANN001
    tree = CACHE / f"{kind}-{hashlib.sha256(' '.join(recipe).encode()).hexdigest()[:12]}"
    if not tree.is_dir():
        for outdated in CACHE.glob(f"{kind}-*"):
            shutil.rmtree(outdated)
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = tree.with_suffix(".unfinished")
        build(unfinished)
        unfinished.rename(tree)
    return tree


def _bootstrap(root: Path) -> None:
    run("mmdebstrap", "--quiet", "--variant=apt", f"--include={PACKAGES}", SUITE, root, _host_mirror())


def _host_mirror() -> str:
    query = ["apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)", "Created-By: Packages"]
    mirrors = subprocess.check_output(query, text=True).split()
    for mirror in mirrors:
        if mirror.rstrip("/").endswith("/debian"):
            return mirror
    sys.exit("This computer's apt settings name no Debian mirror.")


def _add_dependencies(debian: Path, root: Path, requirements: list[str]) -> None:
    """Unpacking these under emulation would take a quarter of an hour."""
    run("cp", "--archive", "--link", debian, root)
    platforms = [f"--platform=manylinux{tag}_x86_64" for tag in ("_2_28", "_2_27", "2014")]
    wheels = ["--only-binary=:all:", f"--python-version={PYTHON_VERSION}", *platforms]
    run(sys.executable, "-m", "pip", "download", "--quiet", *wheels, "--dest", root / "wheels", *requirements)
    in_guest(root, "python3", "-m", "venv", PREFIX)
    in_guest(root, f"{PREFIX}/bin/pip", "install", "--quiet", "--no-index", "--find-links=/wheels", *requirements)
    shutil.rmtree(root / "wheels")
