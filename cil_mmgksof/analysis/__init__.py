"""What is measured from a flow: displacement, strain, tracks and confidence."""
