"""Fills .servers: Java servers by Maven, Prism by Go, and the newest Python by micromamba."""

import os
import shutil
import subprocess
import tarfile
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[3] / ".servers"
BEAM_VERSION = "2.77.0"
# The newest that every dependency has wheels for.
NEWEST_PYTHON = "3.14"

_POM = """<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>local</groupId><artifactId>server</artifactId><version>1</version>
  <dependencies>{}</dependencies>
</project>"""
_DEPENDENCY = (
    "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
)


def kafka_classpath():
    return _jars("org.apache.kafka:kafka_2.13:4.4.0", "org.slf4j:slf4j-simple:1.7.36")


def flink_classpath():
    return _jars(
        f"org.apache.beam:beam-runners-flink-1.20:{BEAM_VERSION}", "org.slf4j:slf4j-simple:2.0.16"
    )


def flink_sql_classpath():
    """Only the benchmark needs these."""
    parts = "table-planner-loader table-api-java-bridge table-runtime clients json"
    parts += " connector-base connector-files"
    return _jars(
        *(f"org.apache.flink:flink-{part}:1.20.3" for part in parts.split()),
        "org.apache.flink:flink-connector-kafka:3.4.0-1.20",
        "org.slf4j:slf4j-simple:1.7.36",
    )


def registry_jar():
    name, version = "apicurio-registry-app", "2.3.1.Final"
    folder = FOLDER / f"{name}-{version}"
    if not (folder / "app").exists():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "pom.xml").write_text(_POM.format(""))
        artifact = f"-Dartifact=io.apicurio:{name}:{version}:tar.gz:all"
        _run(["mvn", "-q", "-B", "dependency:copy", artifact, "-DoutputDirectory=."], cwd=folder)
        packed = folder / f"{name}-{version}-all.tar.gz"
        with tarfile.open(packed) as archive:
            archive.extractall(folder / "new", filter="data")
        packed.unlink()
        (folder / "new").rename(folder / "app")
    return folder / "app" / f"{name}-{version}-runner.jar"


def prism_binary():
    folder = FOLDER / f"prism-{BEAM_VERSION}"
    if not (folder / "prism").exists():
        package = f"github.com/apache/beam/sdks/v2/go/cmd/prism@v{BEAM_VERSION}"
        _run(["go", "install", package], env={**os.environ, "GOBIN": str(folder)})
    return folder / "prism"


def newest_python():
    """Returns the one on the PATH, or else conda-forge's. With neither: None, or in CI an error."""
    name = f"python{NEWEST_PYTHON}"
    folder = FOLDER / name
    fetched = folder / "bin" / name
    for python in filter(None, map(shutil.which, (name, fetched))):
        # A version manager's shim may not run, and Debian's Python may lack what venv needs.
        if not subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode:
            return python
    if not shutil.which("micromamba"):
        if os.environ.get("CI"):
            raise RuntimeError(f"CI needs {name} or micromamba on the PATH")
        return None
    package = "--override-channels", "-c", "conda-forge", f"python={NEWEST_PYTHON}"
    _run(["micromamba", "create", "-qy", "-p", str(folder), *package])
    return fetched


def _jars(*artifacts):
    folder = FOLDER / "-".join(artifacts[0].split(":")[1:])
    if not (folder / "lib").exists():
        folder.mkdir(parents=True, exist_ok=True)
        listed = "".join(_DEPENDENCY.format(*artifact.split(":")) for artifact in artifacts)
        (folder / "pom.xml").write_text(_POM.format(listed))
        _run(
            ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=new"], cwd=folder
        )
        (folder / "new").rename(folder / "lib")
    return f"{folder / 'lib'}/*"


def _run(command, **options):
    if not shutil.which(command[0]):
        raise RuntimeError(f"the integration tests need {command[0]} on the PATH")
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(
            f"{' '.join(command)} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
        )


if __name__ == "__main__":
    for fetch in (kafka_classpath, flink_classpath, registry_jar, prism_binary, newest_python):
        print(fetch(), flush=True)
