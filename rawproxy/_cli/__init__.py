"""The command line. Each command is imported only when it is the one that runs."""

import importlib
import sys

from .._config import ConfigError
from .flags import UsageError, parse


def main(argv: list[str] | None = None) -> int:
    try:
        command, flags = parse(sys.argv[1:] if argv is None else argv)
        status: int = importlib.import_module(f".{command}", __name__).main(flags)
    except (UsageError, ConfigError) as error:
        print(f"rawproxy: {error}", file=sys.stderr)
        return error.status if isinstance(error, UsageError) else 2
    except KeyboardInterrupt:
        return 130
    return status
