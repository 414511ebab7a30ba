package org.slf4j.impl;

import java.lang.reflect.InvocationHandler;
import java.lang.reflect.Proxy;
import java.util.Arrays;
import java.util.Locale;
import org.slf4j.ILoggerFactory;
import org.slf4j.Logger;
import org.slf4j.Marker;
import org.slf4j.helpers.FormattingTuple;
import org.slf4j.helpers.MessageFormatter;
import org.slf4j.helpers.NOPLogger;

/**
 * An SLF4J backend that prints warnings and errors as {@code LEVEL logger: message}, and drops the rest. SLF4J 1.7
 * finds it by the name of this class.
 */
public final class StaticLoggerBinder implements ILoggerFactory {
  private static final StaticLoggerBinder SINGLETON = new StaticLoggerBinder();

  private StaticLoggerBinder() {}

  public static StaticLoggerBinder getSingleton() {
    return SINGLETON;
  }

  public ILoggerFactory getLoggerFactory() {
    return this;
  }

  public String getLoggerFactoryClassStr() {
    return getClass().getName();
  }

  @Override
  public Logger getLogger(String name) {
    InvocationHandler handler = (proxy, method, arguments) -> {
      switch (method.getName()) {
        case "isWarnEnabled":
        case "isErrorEnabled":
          return true;
        case "warn":
        case "error":
          print(method.getName().toUpperCase(Locale.ROOT) + " " + name, arguments);
          return null;
        default:
          return method.invoke(NOPLogger.NOP_LOGGER, arguments);
      }
    };
    return (Logger) Proxy.newProxyInstance(Logger.class.getClassLoader(), new Class<?>[] {Logger.class}, handler);
  }

  /** The arguments are perhaps a marker, then a format, then its values one by one or as an array. */
  private static void print(String origin, Object[] arguments) {
    int format = arguments[0] instanceof Marker ? 1 : 0;
    Object[] values = Arrays.copyOfRange(arguments, format + 1, arguments.length);
    if (values.length == 1 && values[0] instanceof Object[]) {
      values = (Object[]) values[0];
    }
    FormattingTuple message = MessageFormatter.arrayFormat((String) arguments[format], values);
    System.err.println(origin + ": " + message.getMessage());
    if (message.getThrowable() != null) {
      message.getThrowable().printStackTrace();
    }
  }
}
