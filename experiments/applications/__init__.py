"""The three applications, on public, bundled or your own data."""
