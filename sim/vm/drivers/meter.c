// SPDX-License-Identifier: MIT OR GPL-2.0
/* The board's power through hwmon, with the names that Ampere's driver gives: a mean that is held for 200 ms. */
#include <linux/hwmon.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/workqueue.h>

#include "hardware.h"

#define HOLD_MS 200

static struct delayed_work sampling;
static u64 last_nanojoules, last_ns, microwatts = 1;

static void sample(struct work_struct *work)
{
	u64 nanojoules = hardware_nanojoules(), ns = ktime_get_ns();

	microwatts = div64_u64((nanojoules - last_nanojoules) * 1000000, ns - last_ns);
	last_nanojoules = nanojoules;
	last_ns = ns;
	queue_delayed_work_on(0, system_wq, &sampling, msecs_to_jiffies(HOLD_MS));
}

static ssize_t power1_input_show(struct device *device, struct device_attribute *attribute, char *text)
{
	return sysfs_emit(text, "%llu\n", microwatts);
}

static ssize_t power1_label_show(struct device *device, struct device_attribute *attribute, char *text)
{
	return sysfs_emit(text, "CPU power\n");
}

static DEVICE_ATTR_RO(power1_input);
static DEVICE_ATTR_RO(power1_label);
static struct attribute *meter_attrs[] = { &dev_attr_power1_input.attr, &dev_attr_power1_label.attr, NULL };
ATTRIBUTE_GROUPS(meter);

static int __init meter_start(void)
{
	struct platform_device *parent = platform_device_register_simple("lab-meter", -1, NULL, 0);

	if (IS_ERR(parent))
		return PTR_ERR(parent);
	last_nanojoules = hardware_nanojoules();
	last_ns = ktime_get_ns();
	INIT_DELAYED_WORK(&sampling, sample);
	queue_delayed_work_on(0, system_wq, &sampling, msecs_to_jiffies(HOLD_MS));
	return PTR_ERR_OR_ZERO(hwmon_device_register_with_groups(&parent->dev, "apm_xgene", NULL, meter_groups));
}
module_init(meter_start);

MODULE_LICENSE("Dual MIT/GPL");
MODULE_DESCRIPTION("The emulated board's hwmon meter");
