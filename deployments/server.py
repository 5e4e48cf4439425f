"""The process of a store's own Prefect server: `python -m deployments.server HOST PORT`."""

import sys

from deployments.processes import end_with_parent


def main(host: str, port: int) -> None:
    end_with_parent()
    import uvicorn
    from prefect.server.api.server import create_app

    uvicorn.run(
        create_app(final=True),
        host=host,
        port=port,
        log_level="warning",
        timeout_graceful_shutdown=2,  # an open browser would hold it up for ever
    )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
