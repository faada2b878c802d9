const modules = import.meta.glob('../{formats,machines}/*/variants.ts', { eager: true });

export const VARIANTS = Object.values(modules).flatMap((module) => module.variants);
export const WRITABLE_VARIANTS = VARIANTS.filter((variant) => !variant.readOnly);
