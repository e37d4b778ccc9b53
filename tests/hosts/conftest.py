"""Real FMUs, compiled from the C in `plant/`."""

import functools
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

PLANT = Path(__file__).with_name("plant")


@pytest.fixture(scope="session")
def build_fmu(tmp_path_factory):
    """Builds the plant for an FMI version, after replacing text in its description."""
    fmpy = pytest.importorskip("fmpy")
    if shutil.which("cc") is None:
        pytest.skip("building an FMU needs a C compiler")
    headers = Path(fmpy.__file__).with_name("c-code")

    @functools.cache
    def compile_library(version, fixed_step):
        folder, source = tmp_path_factory.mktemp("library"), PLANT / f"fmi{version}.c"
        # The standard wants every function exported, so the unused ones report an error.
        declared = re.findall(
            r"TYPE +(fmi\w+);", (headers / f"fmi{version}Functions.h").read_text()
        )
        stubs = [f"__attribute__((weak)) int {name}(void) {{ return 3; }}" for name in declared]
        (folder / "unused.c").write_text("\n".join(stubs))
        flags = ["-shared", "-fPIC", f"-I{headers}", *["-DFIXED_STEP"] * fixed_step]
        command = ["cc", *flags, source, "unused.c", "-lm", "-pthread", "-o", "library"]
        subprocess.run(command, cwd=folder, check=True)
        return folder / "library"

    def build(version, edits=None, fixed_step=False, platform=None, extra=(), quirk="plant"):
        """`extra` has more variables, and `quirk` is a token that `plant.h` knows."""
        description = (PLANT / f"fmi{version}.xml").read_text()
        description = description.replace("</ModelVariables>", "".join(extra) + "</ModelVariables>")
        description = re.sub('(guid|Token)="plant"', rf'\1="{quirk}"', description)
        if fixed_step:
            description = description.replace('StepSize="true"', 'StepSize="false"')
        for old, new in (edits or {}).items():
            assert old in description
            description = description.replace(old, new)
        platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
        path = tmp_path_factory.mktemp("fmu") / "plant.fmu"
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("modelDescription.xml", description)
            archive.writestr("resources/table.txt", "42")
            library = f"binaries/{platform}/plant{fmpy.sharedLibraryExtension}"
            archive.write(compile_library(version, fixed_step), library)
        return path

    return build
