"""The unit, the installer and the kernel cache. `make bench ONLY=install` installs the real wheels."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

import pytest

from offnominal.blocks import BLOCKS
from offnominal.config import load
from tests.support import ROOT

UNIT = "offnominal@.service"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


@needs("systemd-analyze")
@pytest.mark.parametrize("serial", [False, True])
def test_the_unit_is_valid_and_hardened(tmp_path, serial):
    unit, names = tmp_path / UNIT, [UNIT, "serial.conf"] if serial else [UNIT]
    # Appended, since `security` does not look for drop-ins beside a file.
    unit.write_text("\n".join((ROOT / "systemd" / name).read_text() for name in names))
    verdict = run("systemd-analyze", "verify", "--recursive-errors=no", unit)
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")
    report = run("systemd-analyze", "security", "--offline=true", unit).stdout
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def small_bundle(folder, version):
    """The real installer, with pip and a tiny wheel in place of 200 MB of libraries."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "systemd", folder)
    (folder / "platform").write_text(
        f"Python {sysconfig.get_python_version()} on {sysconfig.get_platform()}\n"
    )
    (folder / "wheels").mkdir()
    pips = list(Path(sysconfig.get_path("stdlib")).glob("ensurepip/_bundled/pip-*.whl"))
    pips += Path("/usr/share/python-wheels").glob("pip-*.whl")
    if not pips:
        pytest.skip("this Python has no wheel of pip")
    shutil.copy(pips[0], folder / "wheels")
    with zipfile.ZipFile(folder / f"wheels/offnominal-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(
            "offnominal.py", f"import sys\ndef main(): print('offnominal {version}', *sys.argv[2:])"
        )
        for name, text in {
            "METADATA": f"Metadata-Version: 2.1\nName: offnominal\nVersion: {version}\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "entry_points.txt": "[console_scripts]\noffnominal = offnominal:main\n",
            "RECORD": "",
        }.items():
            wheel.writestr(f"offnominal-{version}.dist-info/{name}", text)
    return folder / "install.sh"


@needs("systemd-sysusers")
def test_the_installer_installs_upgrades_and_leaves_a_working_release_when_it_fails(tmp_path):
    root, bundle = tmp_path / "a root", tmp_path / "a bundle"
    bare = {"PATH": os.environ["PATH"], "PIP_CONFIG_FILE": os.devnull}

    def install(script):
        return run(script, "--root", root, "--python", sys.executable, env=bare)

    def version():
        return run(root / "usr/local/bin/offnominal", env=bare).stdout.strip()

    done = install(small_bundle(bundle, "1"))
    assert (done.returncode, version()) == (0, "offnominal 1"), done.stderr
    assert (root / "etc/passwd").read_text().startswith("offnominal:")
    assert (root / "etc/systemd/system" / UNIT).read_text() == (ROOT / "systemd" / UNIT).read_text()
    assert (root / "etc/offnominal").stat().st_mode & 0o777 == 0o750
    (root / "etc/offnominal/dryer.yaml").write_text("mine")
    done = install(small_bundle(bundle, "2"))
    assert (done.returncode, version()) == (0, "offnominal 2")
    assert done.stdout.splitlines()[:2] == [
        "offnominal 2 --shared",
        f"offnominal 2 --shared {root}/etc/offnominal/dryer.yaml",
    ]
    next(bundle.glob("wheels/pip-*")).write_bytes(b"cut short in copying")
    assert "is unchanged" in install(bundle / "install.sh").stderr
    (bundle / "platform").write_text("Python 3.99 on linux-vax\n")
    assert "is for Python 3.99 on linux-vax" in install(bundle / "install.sh").stderr
    assert version() == "offnominal 2"
    assert len(list((root / "opt/offnominal/releases").iterdir())) == 2
    assert (root / "etc/offnominal/dryer.yaml").read_text() == "mine"


def test_a_kernel_cache_that_a_power_cut_emptied_is_made_again(tmp_path):
    (tmp_path / "small.py").write_text(
        "from offnominal_kernels import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    script = """if True:
        import importlib, pathlib, small
        for damaged in (False, False, True, False):
            for path in pathlib.Path("cache").rglob("*.nb?") if damaged else ():
                path.write_bytes(b"")
            print(importlib.reload(small).twice(2), sum(small.twice.stats.cache_hits.values()), end="; ")
    """
    done = run(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": "cache"})
    assert done.stdout == "4 0; 4 1; 4 0; 4 1; ", done.stderr


def test_what_the_installer_compiled_is_loaded_by_others_and_only_compiling_is_announced(tmp_path):
    (tmp_path / "small.py").write_text(
        "from offnominal_kernels import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    script = """if True:
        import importlib, pathlib
        from offnominal.compiling import announced
        from offnominal_kernels import caching
        caching.INSTALLED = pathlib.Path("installed")
        caching.INSTALLED.mkdir()
        import small
        for caching.Cache.installing in (True, False):
            with announced(lambda notice: print("compiling", end=" ")):
                print(importlib.reload(small).twice(2), end="; ")
    """
    done = run(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": "own"})
    assert done.stdout == "compiling 4; 4; ", done.stderr
    assert not list(tmp_path.glob("own/**/*.nb?"))


def test_the_rehearsal_that_compiles_the_kernels_has_every_type_of_block():
    config = load(ROOT / "agent/offnominal/simulation/rehearsal.yaml")
    assert {block.type for block in config.blocks.values()} == set(BLOCKS)


@needs("systemd-sysusers")
@needs("systemd-tmpfiles")
@needs("setpriv")
@pytest.mark.skipif(os.getuid() != 0, reason="only root can act as other users")
def test_a_separated_instance_reaches_its_own_files_and_shares_nothing():
    # Unlike pytest's folders, this one can be opened to other users.
    with tempfile.TemporaryDirectory() as folder:
        root, etc = Path(folder), Path(folder, "etc/offnominal")
        root.chmod(0o755)
        done = run(small_bundle(root / "bundle", "1"), "--root", root, "--python", sys.executable)
        assert done.returncode == 0, done.stderr
        (etc / "pki/trusted").mkdir()
        for name in ("dryer.yaml", "pki/agent.key", "pki/trusted/dcs.der"):
            (etc / name).write_text("")
        for _ in ("once", "and again"):
            done = run(root / "opt/offnominal/separate.sh", "dryer", "--root", root)
            assert done.returncode == 0, done.stderr
        rows = [line.split(":") for line in (root / "etc/passwd").read_text().splitlines()]
        ids = {name: (int(uid), int(gid)) for name, _, uid, gid, *_ in rows}

        def can(user, test, path):
            uid, gid = ids[user]
            return not run("test", test, path, user=uid, group=gid, extra_groups=[]).returncode

        # As systemd makes them, from the unit and the drop-in.
        for user in ids:
            (root / user).mkdir(0o750)
            os.chown(root / user, *ids[user])
        own = "offnominal-dryer"
        assert can(own, "-r", etc / "dryer.yaml")
        assert can(own, "-r", etc / "dryer.pki/trusted/dcs.der")
        assert can(own, "-w", etc / "dryer.pki")
        assert can(own, "-w", root / "var/cache" / own)
        assert not can(own, "-r", etc / "pki/agent.key")
        assert not can(own, "-x", root / "offnominal")
        assert not can("offnominal", "-x", root / own)
        assert not can("offnominal", "-r", etc / "dryer.yaml")
        assert not can("offnominal", "-x", etc / "dryer.pki")
        assert can("offnominal", "-r", etc / "pki/agent.key")
        assert not (etc / "dryer.pki/agent.key").exists()
        drop_in = (root / "etc/systemd/system/offnominal@dryer.service.d/separate.conf").read_text()
        assert f"User={own}\nGroup={own}\n" in drop_in
