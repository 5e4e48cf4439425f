"""Find a Prefect server without importing Prefect, and point this process at it."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

from loopnudge.errors import LoopnudgeError
from storage.server_files import prefect_home, served_at

# Plant networks are closed, and what a plant runs is nobody else's business.
NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}
PATIENCE = 20.0  # s; a busy server is slow, and a missing one refuses at once


@dataclass(frozen=True)
class Server:
    api_url: str
    home: Path | None = None  # where its state is, if it is a store's own
    ui_url: str | None = None  # where people reach it, if that is not beside the API

    @property
    def address(self) -> str:
        """The UI's address, without any password that the URL holds."""
        parts = urlsplit(self.ui_url or self.api_url.rstrip("/").removesuffix("/api"))
        return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()

    def page(self, link: str | None) -> str | None:
        """A link to a flow run, at the address that a store's own server has this time."""
        _, found, rest = (link or "").partition("/v2/runs/")
        return f"{self.address.rstrip('/')}{found}{rest}" if found and self.home else link

    def environment(self) -> dict[str, str]:
        """What a process needs besides this one's environment to work with the server."""
        settings = {name: os.environ.get(name, value) for name, value in NO_TELEMETRY.items()}
        settings["PREFECT_API_URL"] = self.api_url
        if self.home:
            bypass = [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), self._host]
            settings["PREFECT_HOME"] = str(self.home)
            settings["PREFECT_UI_URL"] = self.address
            settings["no_proxy"] = settings["NO_PROXY"] = ",".join(filter(None, bypass))
            if secret := os.environ.get("PREFECT_SERVER_API_AUTH_STRING"):
                settings["PREFECT_API_AUTH_STRING"] = secret
        return settings

    def answers(self) -> bool:
        import httpx

        try:
            with httpx.Client(trust_env=not self.home, timeout=PATIENCE) as client:
                status = client.get(f"{self.api_url.rstrip('/')}/health").status_code
        except httpx.ConnectError as error:
            # Prefect has certificate settings of its own, so leave that verdict to it.
            return "CERTIFICATE" in str(error)
        except (httpx.HTTPError, httpx.InvalidURL):
            return False
        return status in (HTTPStatus.OK, HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)

    def require_answer(self) -> None:
        if not self.answers():
            raise LoopnudgeError(
                f"No Prefect server answers at {self.address}. Start it, or correct "
                "PREFECT_API_URL, which ends in /api."
            )

    @property
    def _host(self) -> str | None:
        return urlsplit(self.api_url).hostname


def named_server() -> Server | None:
    url = os.environ.get("PREFECT_API_URL", "").strip()
    return Server(url) if url else None


def serving_server(store_root: Path) -> Server | None:
    if not (note := served_at(store_root)):
        return None
    return Server(
        note["api_url"], prefect_home(store_root) if note["own"] else None, note["ui_url"]
    )


def find_server(store_root: Path, warn: Callable[[str], None]) -> Server | None:
    """The server that PREFECT_API_URL names, or else the one that serves this store."""
    server = named_server() or serving_server(store_root)
    if server and not server.answers():
        warn(f"No Prefect server answers at {server.address}, so this runs without one.")
        return None
    return server


@contextmanager
def connected(server: Server) -> Iterator[None]:
    """Run flows on the server. Enter it before Prefect is imported, which reads its settings."""
    os.environ.update(server.environment())
    # The run's log goes to the server. The command says the same in its own words.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    import httpx

    try:
        yield
    except (httpx.HTTPError, RuntimeError) as error:
        cause = error if isinstance(error, httpx.HTTPError) else error.__cause__
        if not isinstance(cause, httpx.HTTPError):
            raise
        status = cause.response.status_code if isinstance(cause, httpx.HTTPStatusError) else None
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise LoopnudgeError(
                f"The Prefect server at {server.address} asks for authentication. Set "
                "PREFECT_API_AUTH_STRING to its user:password, or PREFECT_API_KEY."
            ) from None
        raise LoopnudgeError(
            f"The Prefect server at {server.address} failed ({status or repr(cause)}). "
            "Nothing was lost. Check the server, then repeat the command."
        ) from None
    finally:
        if "prefect.flow_engine" in sys.modules:
            _flush()


def _flush() -> None:
    """Prefect sends logs and task states at exit, when a server of our own is gone."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=PATIENCE)
