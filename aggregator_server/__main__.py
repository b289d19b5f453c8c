"""`python -m aggregator_server SETTINGS.toml`."""

from aggregator_server.service import serve_aggregator
from feedersafe.server.launch import launch

if __name__ == "__main__":
    launch(serve_aggregator)
