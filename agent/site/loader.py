"""Opens a site file."""

from dataclasses import dataclass
from pathlib import Path

from agent.site.cross_checks import site_problems
from agent.site.schema import Loop, Site
from agent.site.toml_file import FileError
from agent.site.validation import load_toml


@dataclass(frozen=True)
class SiteFile:
    path: Path
    site: Site

    @classmethod
    def load(cls, path: Path) -> "SiteFile":
        return cls(path, load_toml(path, Site, site_problems))

    @property
    def state_dir(self) -> Path:
        return self.resolve(self.site.agent.state_dir)

    @property
    def security_dir(self) -> Path:
        named = self.site.agent.security_dir
        return self.resolve(named) if named else self.state_dir / "security"

    def resolve(self, path: str) -> Path:
        return self.path.resolve().parent / path

    def loop(self, name: str) -> Loop:
        if name not in self.site.loops:
            known = ", ".join(self.site.loops)
            raise FileError(self.path, [f"has no loop named {name}. Its loops are: {known}."])
        return self.site.loops[name]
