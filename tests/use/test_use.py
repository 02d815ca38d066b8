"""The one file, wherever a user puts it."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time

import nbclient
import nbformat
import pytest
from support import ROOT

# A short call through a kernel. Compiling all of them in every place would take minutes.
CHECK = (
    "assert {0}.phi(1) > 1; "  # `phi` is one kernel, and planning needs none
    "assert {0}.policy_iteration({0}.river_swim()).policy.all(); print({0}.__file__)"
)


def shell(*command, cwd, **environment):
    done = subprocess.run(
        command, cwd=cwd, env={**os.environ, **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def python(code, cwd, **environment):
    return shell(sys.executable, "-c", code, cwd=cwd, **environment)


@pytest.mark.slow
def test_the_module_works_copied_alone_and_renamed(tmp_path):
    shutil.copy(ROOT / "mdpnas.py", tmp_path / "best_policy.py")
    code = """
import sys
for name in "mdpnas matplotlib gymnasium quantecon pandas dask joblib".split():
    sys.modules[name] = None
import best_policy as m
print([r.policy.tolist() for r in m.run_many(m.river_swim(), 2, seed=0)])
"""
    assert python(code, tmp_path).strip() == str([[1] * 5] * 2)


@pytest.mark.slow
def test_one_cached_copy_of_the_module_works_under_two_names(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "__init__.py").touch()
    shutil.copy(ROOT / "mdpnas.py", package / "m.py")
    for module, folder in [("m", package), ("package.m", tmp_path), ("m", package)]:
        assert "m.py" in python(f"import {module}; {CHECK.format(module)}", folder)
    assert list(package.glob("__pycache__/*.nbi"))


@pytest.mark.slow
def test_the_module_works_with_nowhere_to_write_its_cache(tmp_path):
    shutil.copy(ROOT / "mdpnas.py", tmp_path / "m.py")
    (blocked := tmp_path / "__pycache__").touch()  # root ignores permissions, but not a file
    tmp_path.chmod(0o555)
    try:
        homeless = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": ""}
        assert "m.py" in python(f"import m; {CHECK.format('m')}", tmp_path, **homeless)
    finally:
        tmp_path.chmod(0o755)


@pytest.mark.slow
def test_a_damaged_or_full_cache_costs_only_a_compilation(tmp_path):
    shutil.copy(ROOT / "mdpnas.py", tmp_path / "m.py")
    code, own = f"import m; {CHECK.format('m')}", {"NUMBA_CACHE_DIR": ""}
    python(code, tmp_path, **own)
    (index,) = tmp_path.glob("__pycache__/*.nbi")
    index.write_bytes(b"")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert "m.py" in python(f"{full}; {code}", tmp_path, **own) and not index.read_bytes()
    assert "m.py" in python(code, tmp_path, **own) and index.read_bytes()


@pytest.mark.slow
def test_a_save_that_fails_half_way_leaves_no_old_kernel_in_use(tmp_path):
    shutil.copy(ROOT / "mdpnas.py", tmp_path / "m.py")
    script = """
import m, resource, sys
if sys.argv[1:]:  # room for the index, but not for the code
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
print(m._kernel(lambda x: x + {})(0))
"""
    for added, full in (1, []), (22, ["full"]), (22, []):
        if not (path := tmp_path / "script.py").exists() or full:
            path.write_text(script.format(added))
        printed = shell(sys.executable, "script.py", *full, cwd=tmp_path, NUMBA_CACHE_DIR="")
        assert printed == f"{added}\n"


@pytest.mark.slow
def test_cached_code_for_other_argument_types_is_not_used(tmp_path):
    """Two processes that save at once can leave each signature with the other's code."""
    shutil.copy(ROOT / "mdpnas.py", tmp_path / "m.py")
    (tmp_path / "script.py").write_text("""
import m, numpy
total = m._kernel(lambda x: x[0] + x[1])
print(total(numpy.array([1, 2])), total(numpy.array([1.0, 2.5])))
""")
    command, own = (sys.executable, "script.py"), {"NUMBA_CACHE_DIR": ""}
    assert shell(*command, cwd=tmp_path, **own) == "3 3.5\n"
    first, second = tmp_path.glob("__pycache__/*.nbc")
    codes = first.read_bytes(), second.read_bytes()
    first.write_bytes(codes[1])
    second.write_bytes(codes[0])
    assert shell(*command, cwd=tmp_path, **own) == "3 3.5\n"


@pytest.mark.slow
def test_the_module_works_loaded_by_its_path_alone(tmp_path):
    code = f"""
import importlib.util
spec = importlib.util.spec_from_file_location("m", {str(ROOT / "mdpnas.py")!r})
m = importlib.util.module_from_spec(spec)
spec.loader.exec_module(m)
{CHECK.format("m")}
"""
    assert python(code, tmp_path).strip() == str(ROOT / "mdpnas.py")


@pytest.mark.slow
def test_the_module_works_executed_as_text(tmp_path):
    script = f"exec(open({str(ROOT / 'mdpnas.py')!r}).read()); print(phi(1) > 0)"
    (tmp_path / "script.py").write_text(script)
    assert shell(sys.executable, "script.py", cwd=tmp_path) == "True\n"


@pytest.mark.slow
def test_the_module_works_pasted_into_a_notebook_cell(tmp_path):
    sources = (ROOT / "mdpnas.py").read_text(), "run_many(river_swim(), 2, progress=False)[0]"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    nbclient.execute(notebook, cwd=tmp_path)
    assert notebook.cells[0].outputs == []
    assert "[1 1 1 1 1]" in notebook.cells[1].outputs[-1].data["text/plain"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_package_installs_and_runs_outside_the_checkout(tmp_path, source):
    (project := tmp_path / "project").mkdir()
    for name in ("mdpnas.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    pip = sys.executable, "-m", "pip"
    if source == "wheel":
        shell(*pip, "wheel", "--no-deps", "-w", tmp_path, project, cwd=tmp_path)
        target = next(tmp_path.glob("mdpnas-*.whl"))
    else:
        git = "git", "-c", "user.name=test", "-c", "user.email=test@example.org"
        for arguments in ["init"], ["add", "."], ["commit", "-m", "Add"]:
            shell(*git, *arguments, cwd=project)
        target = f"git+{project.as_uri()}"
    shell(*pip, "install", "--no-deps", "--target", site := tmp_path / "site", target, cwd=tmp_path)
    shutil.rmtree(project)
    output = python(f"import mdpnas; {CHECK.format('mdpnas')}", tmp_path, PYTHONPATH=str(site))
    assert output.strip() == str(site / "mdpnas.py")


def test_the_conda_environment_agrees_with_pyproject():
    project, environment = ((ROOT / f).read_text() for f in ("pyproject.toml", "environment.yml"))
    pins = r"(?:numba|numpy|scipy|matplotlib)>=[\d.]+"
    assert re.findall(pins, project) == re.findall(pins, environment) != []
    assert re.search(r'requires-python = "(.*)"', project)[1] in re.findall(
        "python(.*)", environment
    )


@pytest.mark.slow
@pytest.mark.parametrize("call", ["run(mdp, engine='step')", "run_many(mdp, 4, engine='step')"])
def test_ctrl_c_ends_a_run_of_many_minutes(call):
    code = f"""
import signal
from mdpnas import *
signal.signal(signal.SIGINT, signal.default_int_handler)
mdp = random_mdp(seed=2)
run(mdp, max_steps=1000)
try:
    print(flush=True)
    {call}
except KeyboardInterrupt:
    print(run(river_swim()).stopped)
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == b"True\n" and child.returncode == 0
        finally:
            child.kill()
