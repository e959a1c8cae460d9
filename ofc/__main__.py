import signal
import sys


def main() -> None:
    # Before the slow imports, or an early reload would kill the node. It waits for its handler.
    if sys.argv[1:2] == ["up"]:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from ofc.cli import main as cli

    cli.main()


if __name__ == "__main__":
    main()
