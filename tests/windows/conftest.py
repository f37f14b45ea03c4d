import sys

# These call Windows itself. .ci/windows runs them.
collect_ignore_glob = [] if sys.platform == "win32" else ["test_*.py"]
