"""What to run next, from one error budget. docs/control.md states the rules."""
