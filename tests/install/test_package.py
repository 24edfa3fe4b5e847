"""Makes the .deb and the source archive of an existing build, and uses them from elsewhere."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tarfile
import tempfile
import unittest
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("ATTN2D_BUILD", CHECKOUT / "build")).resolve()
SMALL = "--ranks 6 --seq 250 --heads 4 --kv-heads 2 --head-dim 32"


class PackageTest(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        if not all(map(shutil.which, ("dpkg-deb", "dpkg-shlibdeps", "file"))):
            raise unittest.SkipTest("making a .deb needs Debian's dpkg-dev and file")
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        # Not where the package would go, and with a space: nothing may depend on the prefix.
        cls.prefix = cls.folder / "unpacked here/usr"
        cls.output("cpack -B packages --config", BUILD / "CPackConfig.cmake")
        (cls.deb,) = cls.folder.glob("packages/attn2d_*.deb")
        cls.output("dpkg-deb --extract", cls.deb, cls.prefix.parent)
        cls.version = cls.field("Version")

    @classmethod
    def output(cls, line: str, *more: object) -> str:
        words = [*shlex.split(line), *map(str, more)]
        if words[0].startswith("attn2d"):
            words[0] = str(cls.prefix / "bin" / words[0])
        run = subprocess.run(words, cwd=cls.folder, capture_output=True, text=True, check=False)
        if run.returncode != 0:
            raise AssertionError(f"{words} gave {run.returncode}:\n{run.stdout}{run.stderr}")
        return run.stdout

    @classmethod
    def field(cls, name: str) -> str:
        return cls.output("dpkg-deb --field", cls.deb, name).strip()

    def results(self, line: str) -> list[dict]:
        return json.loads(self.output(f"{line} --format json"))["results"]

    def test_each_program_does_its_main_job(self):
        for program in ("attn2dsim", "attn2drun", "attn2dplot"):
            self.assertEqual(self.output(f"{program} --version").split(), [program, self.version])

        comparison = "--topology ethernet64 --model 13B --algorithm ring-zigzag,attn2d-no"
        text = self.output(f"attn2dsim {comparison} --format json")
        ring, ours = json.loads(text)["results"]
        self.assertLess(ours["step_s"], ring["step_s"] / 2)

        (self.folder / "results.json").write_text(text, encoding="utf-8")
        self.assertIn("attn2d-no", self.output("attn2dplot speedup results.json"))
        self.assertEqual((self.folder / "speedup.png").read_bytes()[:4], b"\x89PNG")

        (run,) = self.results(f"attn2drun --backend cpu --algorithm attn2d-o {SMALL} --check")
        self.assertLess(run["max_error"], 1e-4)

    def test_it_depends_on_what_it_loads_and_not_on_cuda(self):
        depends = self.field("Depends")
        for package in ("libsimgrid", "libfmt", "libhwy", "mpi", "python3-matplotlib"):
            self.assertIn(package, depends)
        dynamic = self.output("readelf --dynamic", *self.prefix.glob("bin/attn2d[sr]*"))
        needed = "\n".join(line for line in dynamic.splitlines() if "NEEDED" in line)
        self.assertIn("libmpi", needed)
        self.assertNotRegex(depends + needed, "cuda|cublas|nccl|nvidia|nvToolsExt")

    def test_nothing_refers_to_the_checkout_or_the_build_folder(self):
        files = [path for path in self.prefix.rglob("*") if not path.is_dir()]
        self.assertGreater(len(files), 50)
        # A whole path, so that a checkout at /attn2d is not found in <attn2d/cli/flags.hpp>.
        folders = b"|".join(re.escape(bytes(folder)) for folder in (CHECKOUT, BUILD))
        mention = re.compile(rb"(?<![\w}./])(?:%b)/" % folders)
        for path in files:
            with self.subTest(path.name):
                self.assertFalse(path.is_symlink())
                self.assertIsNone(mention.search(path.read_bytes()))

    def test_the_docs_come_with_the_pages_and_figures_they_link_to(self):
        pages = list((self.prefix / "share/doc/attn2d").rglob("*.md"))
        self.assertIn("README.md", [page.name for page in pages])
        for page in pages:
            for link in re.findall(
                r"\]\(([^):#]+\.(?:md|png))[)#]", page.read_text(encoding="utf-8")
            ):
                with self.subTest(f"{page.name}: {link}"):
                    self.assertTrue((page.parent / link).exists())

    def test_the_installed_headers_need_no_others(self):
        include = self.prefix / "include"
        headers = sorted(path.relative_to(include) for path in include.rglob("*.hpp"))
        self.assertIn(Path("attn2d/schedule/builder.hpp"), headers)
        for header in headers:
            text = (include / header).read_text(encoding="utf-8")
            for included in re.findall(r'#include "(.*)"', text):
                self.assertIn(Path(included), headers, f"{header}: see cmake/install.cmake")
        source = self.folder / "headers.cpp"
        source.write_text("".join(f"#include <{header}>\n" for header in headers), encoding="utf-8")
        self.output(
            os.environ.get("CXX", "c++"), "-std=c++20", "-fsyntax-only", "-I", include, source
        )

    def test_the_example_adds_an_algorithm(self):
        example = self.prefix / "share/doc/attn2d/examples/gather-queries"
        warnings = "-DCMAKE_CXX_FLAGS=-Wall -Werror"
        self.output("cmake -B example -S", example, f"-DCMAKE_PREFIX_PATH={self.prefix}", warnings)
        self.output("cmake --build example --parallel 2")

        # From each of 15 others or to it: Q, O, then Q, dO, dQ in bf16, and three fp32 columns.
        sent_bytes = 15 * (32768 // 16) * 32 * (5 * 128 * 2 + 3 * 4)
        self.assertIn(f"gather-queries: verified, {sent_bytes} bytes", self.output("example/study"))

        flags = f"--algorithm gather-queries {SMALL} --dtype fp32"
        (predicted,) = self.results(f"example/my2dsim --topology dgx-a100 {flags}")
        (executed,) = self.results(f"example/my2drun {flags} --check")
        self.assertGreater(predicted["attention_s"], 0)
        self.assertLess(executed["max_error"], 1e-4)
        self.assertEqual(predicted["sent_bytes_per_rank"], executed["sent_bytes_per_rank"])

    def test_the_source_archive_has_the_sources_and_nothing_built(self):
        self.output("cpack -B sources --config", BUILD / "CPackSourceConfig.cmake")
        with tarfile.open(self.folder / f"sources/attn2d-{self.version}.tar.gz") as archive:
            members = {Path(*Path(member.name).parts[1:]): member for member in archive}
        self.assertTrue(members[Path("scripts/setup")].mode & 0o100)
        for path in members:
            self.assertNotRegex(
                str(path), r"^build|(^|/)(\.git|\.venv|__pycache__|CMakeFiles)(/|$)"
            )
        if (CHECKOUT / ".git").exists():
            tracked = self.output("git -C", CHECKOUT, "ls-files").splitlines()
            present = {Path(name) for name in tracked if (CHECKOUT / name).exists()}
            self.assertEqual(present - members.keys(), set())


if __name__ == "__main__":
    unittest.main()
