"""`python -m operator_server SETTINGS.toml`."""

from feedersafe.server.launch import launch
from operator_server.service import serve_operator

if __name__ == "__main__":
    launch(serve_operator)
