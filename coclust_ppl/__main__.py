"""``python -m coclust_ppl`` is the ``coclust`` command."""

from coclust_ppl._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
