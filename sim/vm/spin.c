// SPDX-License-Identifier: MIT OR GPL-2.0
#include "spin.h"

void work(unsigned long ns)
{
	spin_ns(ns);
}
