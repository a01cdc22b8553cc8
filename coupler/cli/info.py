"""Show versions, threads, the MPI library and the registered components."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    pass


def main(arguments: Namespace) -> None:
    from coupler.installation import describe_installation

    print(describe_installation())
