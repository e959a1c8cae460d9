import signal


def main() -> None:
    # Before the slow imports, or an early reload would kill the daemon. It waits for its handler.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from ofcd import cli

    cli.main()


if __name__ == "__main__":
    main()
