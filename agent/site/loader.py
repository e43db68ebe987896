"""Opens a site file."""

from dataclasses import dataclass
from pathlib import Path

from agent.site.cross_checks import site_problems
from agent.site.schema import Connection, Loop, Site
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
        return self.path.resolve().parent / self.site.agent.state_dir

    def connection_of(self, loop: str) -> Connection:
        return self.site.connections[self.loop(loop).connection]

    def loop(self, name: str) -> Loop:
        if name not in self.site.loops:
            known = ", ".join(self.site.loops)
            raise FileError(self.path, [f"has no loop named {name}. Its loops are: {known}."])
        return self.site.loops[name]
