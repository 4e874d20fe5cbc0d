"""Boot Debian's PREEMPT_RT kernel under QEMU, install the wheel as the manual says, and run guest.py: `make vm-test`.

It needs root, to build the guest's disk. The guest has no network.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.vm.guest import PASSED
from tools.vm.image import PREFIX, REPOSITORY, base_tree, in_guest, install_host_tools, run

_LONGEST_S = 3000
_UNIT = f"""[Unit]
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
Type=simple
ExecStart={PREFIX}/bin/python -u /test/guest.py
StandardOutput=tty
TTYPath=/dev/ttyS0
"""


def build_disk(folder: Path) -> Path:
    root = folder / "root"
    run("cp", "--archive", base_tree(), root)
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", root / "test", REPOSITORY)
    shutil.copy(Path(__file__).with_name("guest.py"), root / "test")
    (root / "etc/systemd/system/vm-test.service").write_text(_UNIT)
    in_guest(
        root, f"{PREFIX}/bin/pip", "install", "--quiet", "--no-index", f"/test/{next(root.glob('test/*.whl')).name}"
    )
    in_guest(root, f"{PREFIX}/bin/python", "/test/guest.py", "prepare")
    run("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "disk", "3G")
    return root


def main() -> None:
    install_host_tools()
    with tempfile.TemporaryDirectory() as name:
        root = build_disk(Path(name))
        kernel, initrd = next(root.glob("boot/vmlinuz-*")), next(root.glob("boot/initrd.img-*"))
        options = (
            "root=/dev/vda rw console=ttyS0 quiet systemd.wants=vm-test.service systemd.mask=serial-getty@ttyS0.service"
        )
        machine = "-accel tcg -cpu max -smp 2 -m 3G -nic none -nographic -no-reboot"
        machine += f" -drive file={name}/disk,format=raw,if=virtio"
        command = [
            "timeout",
            str(_LONGEST_S),
            "qemu-system-x86_64",
            *machine.split(),
            "-kernel",
            kernel,
            "-initrd",
            initrd,
            "-append",
            options,
        ]
        passed = False
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, errors="replace"
        ) as qemu:
            for line in qemu.stdout:
                print(line.replace("\x1b", "").rstrip(), flush=True)
                passed |= PASSED in line
    sys.exit(0 if passed else "The guest's checks did not all pass.")


if __name__ == "__main__":
    main()
