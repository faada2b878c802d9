import { defineConfig } from 'vitest/config';

// A new mount namespace copies, and so keeps busy, whatever other tests have mounted.
const ALONE = ['test/*/{chroot,ordinary-user,mount-helper}.test.ts'];

// The time-outs are generous: they end a hang, and measure no speed.
const common = { testTimeout: 180_000, hookTimeout: 180_000, isolate: false };

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          ...common,
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ALONE,
          maxWorkers: 2,
        },
      },
      {
        test: {
          ...common,
          name: 'alone',
          include: ALONE,
          maxWorkers: 1,
          sequence: { groupOrder: 1 },
        },
      },
    ],
  },
});
