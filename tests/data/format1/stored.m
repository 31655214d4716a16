function mpc = stored
% Written by fastrlf.
mpc.version = '2';
mpc.baseMVA = 5.0;

% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
	1	3	0	0	0.005206164098292379	0	1	1.01	5	33	1	1.05	0.95;
	2	1	1	0.3	0	0	1	1	0	11	1	1.05	0.95;
	3	1	0.5	0.2	0	0.2	1	1	0	11	1	1.05	0.95;
	4	2	0.8	0.1	0	0	1	1.015	0	11	1	1.05	0.95;
	5	1	0	0	0	-0.01	1	1	0	11	1	Inf	0;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
	4	0.3	0	1	-Inf	1.015	5	1	Inf	-Inf;
	3	0.1	0.05	Inf	-Inf	1	5	1	Inf	-Inf;
	1	0	0	Inf	-Inf	1.01	5	1	Inf	-Inf;
];

% fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
	1	5	0.002	0.04	0	6	0	0	0.98	30	1	-360	360;
	5	2	0.01	0.01	0.001	3.81051177665153	0	0	0	0	1	-360	360;
	3	2	0.02	0.02	0	0	0	0	0	0	1	-360	360;
	4	3	0.03	0.02	0.002	0	0	0	0	0	1	-360	360;
	4	2	0.05	0.05	0	0	0	0	0	0	0	-360	360;
];

% g_from b_from g_to b_to (p.u.; Gs and Bs above already include these)
mpc.lumped_branch_shunts = [
	0.001	0	0	-0.002;
	0	0	0	0;
	0	0	0	0;
	0	0	0	0;
	0	0	0	0;
];

mpc.bus_name = {
	'Mill';
	'=north';
	'12';
	'Farm';
	'star';
};
