"""From the inbox to `raw/`. The watcher notices files, and any worker takes them in."""
