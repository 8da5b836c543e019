"""Every option, declared once. The flags, TOML keys and keywords derive from these models."""
