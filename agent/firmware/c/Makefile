# `make` builds `node`, a program for this machine. If there is a cost.c, the node takes its cost from there.
CFLAGS ?= -O2 -Wall -Wextra
COST := $(wildcard cost.c)

node: host.c qdpd.c qdpd.h qdpd_plan.h $(COST)
	$(CC) -std=c99 -ffp-contract=off $(if $(COST),-DHAS_COST_C) $(CFLAGS) $(LDFLAGS) -o $@ host.c qdpd.c $(COST) -lm
