"""The README's example runs on a copy that is installed outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from marks import slow

ROOT = Path(__file__).parent.parent
# The dependencies and the build backend are those of the test environment, so nothing is fetched.
PIP_INSTALL = (sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation")
EXTRAS = ("sklearn", "matplotlib", "jaxopt", "tqdm", "pandas", "cvxpy")


def run(*command, cwd, **variables):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    result = subprocess.run(
        command, cwd=cwd, env=environment | variables, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def wheel(source):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # by way of the sdist
    return next(source.glob("dist/*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    settings = ("user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false")
    git = ("git", *(word for setting in settings for word in ("-c", setting)))
    for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run(*git, *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, slow(git_url)])
def test_the_readme_example_runs_when_installed(package, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "acgdjax", source / "acgdjax")
    for path in [ROOT / "pyproject.toml", ROOT / "README.md", ROOT / ".gitignore"]:
        shutil.copy(path, source)
    run(*PIP_INSTALL, "--no-compile", "--target", site, package(source), cwd=tmp_path)
    assert (site / "acgdjax" / "py.typed").exists()
    assert not (site / "experiments").exists()

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))  # the extras are absent\n"
        f"{example}\n"
        "import acgdjax; print(acgdjax.__file__, solution.success)"
    )
    output = run(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=str(site))
    assert output.splitlines()[-1] == f"{site / 'acgdjax' / '__init__.py'} True"
