"""Every trick that the two Lightning namespaces need, and every private name of Lightning's that we rely on."""
