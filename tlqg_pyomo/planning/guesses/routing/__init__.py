"""Routes in the plane: among obstacles, past good places to sense, and leg by leg."""
