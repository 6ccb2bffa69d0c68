"""The command line. Each command is imported only when it is the one that runs."""

import gc
import importlib
import sys


def main(argv: list[str] | None = None) -> int:
    gc.disable()  # imports make no garbage, and collecting would take a tenth of the start-up
    from .._config import ConfigError
    from .flags import UsageError, parse

    try:
        try:
            command, flags = parse(sys.argv[1:] if argv is None else argv)
            module = importlib.import_module(f".{command}", __name__)
        finally:
            gc.freeze()
            gc.enable()
        status: int = module.main(flags)
    except (UsageError, ConfigError) as error:
        print(f"rawproxy: {error}", file=sys.stderr)
        return error.status if isinstance(error, UsageError) else 2
    except KeyboardInterrupt:
        return 130
    return status
