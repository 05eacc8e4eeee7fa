"""What a job delivers, and the folder that it goes to."""
