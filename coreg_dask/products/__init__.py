"""What a job delivers. `table.py` lists the products."""
