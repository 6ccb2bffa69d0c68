"""What one client's worst requests cost the process and the other clients."""
