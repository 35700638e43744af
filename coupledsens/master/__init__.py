"""The master equation, for models with at most one continuous variable and few discrete states."""
