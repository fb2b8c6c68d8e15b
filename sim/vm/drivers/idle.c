// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * The vCPUs take turns on one clock that counts instructions, so one that halts leaves more for the others.
 * Here an idle CPU spins instead. Each then has a steady share, whatever the others do.
 */
#include <linux/cpuidle.h>
#include <linux/sched/idle.h>
#include "hardware.h"
#include "../spin.h"

#define LOOK_NS 8000

static int spin_until_needed(struct cpuidle_device *device, struct cpuidle_driver *driver, int index)
{
	raw_local_irq_enable();
	if (!current_set_polling_and_test())
		while (!need_resched())
			spin_ns(LOOK_NS);
	raw_local_irq_disable();
	current_clr_polling();
	return index;
}

static struct cpuidle_driver driver = {
	.name = "lab",
	.owner = THIS_MODULE,
	.states = { { .name = "spin", .enter = spin_until_needed, .flags = CPUIDLE_FLAG_POLLING } },
	.state_count = 1,
};

int idle_start(void)
{
	return cpuidle_register(&driver, NULL);
}
