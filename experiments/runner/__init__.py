"""What every experiment shares: configs, resumable results, tables and plots."""
